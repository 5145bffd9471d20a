//! The player that animates recordings in a page: the clips that it plays, and its scripts.

mod clip;
mod map;
mod packing;
mod plots;

pub(super) use clip::{Band, Clip, ClipCutter, Run};
pub(super) use map::Map;
use serde_json::Value;

pub(super) const STYLE: &str = include_str!("../web/player.css");

/// Forbids the page to fetch or send anything. Blobs are allowed, so that it can play a video from the user's disk.
pub(super) const CONTENT_POLICY: &str = "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; \
    script-src 'unsafe-inline'; style-src 'unsafe-inline'; media-src blob:\">";

const SCRIPTS: [&str; 6] = [
    include_str!("../web/clips.js"),
    include_str!("../web/dom.js"),
    include_str!("../web/map.js"),
    include_str!("../web/timeline.js"),
    include_str!("../web/video.js"),
    include_str!("../web/player.js"),
];

/// The end of a page's body: its data, and then the player's scripts and the page's.
pub(super) fn scripts(data: &Value, page_scripts: &[&str]) -> String {
    // Escaping `<` keeps a name in the data from closing the element or starting a comment.
    let json = data.to_string().replace('<', "\\u003c");
    let code = [&SCRIPTS[..], page_scripts].concat().join("\n");
    format!(
        "<script type=\"application/json\" id=\"data\">{json}</script>\n<script>\"use strict\";\n{code}</script>\n"
    )
}
