//! What the player in a page is given: clips of recordings, and its own script.

mod clip;
mod map;
mod packing;
mod plots;

pub(super) use clip::{Band, Clip, Run, Stage};
pub(super) use map::Map;
use serde_json::Value;

pub(super) const STYLE: &str = include_str!("../web/player.css");

/// Has the browser refuse whatever the page might fetch or send. A video from the user's disk is a blob.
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

/// The end of a page's body: its data, and then the player's scripts and its own.
pub(super) fn scripts(data: &Value, own: &[&str]) -> String {
    // With no `<` in it, no name can end the element or start a comment.
    let json = data.to_string().replace('<', "\\u003c");
    let code = [&SCRIPTS[..], own].concat().join("\n");
    format!(
        "<script type=\"application/json\" id=\"data\">{json}</script>\n<script>\"use strict\";\n{code}</script>\n"
    )
}
