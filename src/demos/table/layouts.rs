//! The tables of well-known tools. A guess fills in whatever a layout leaves out.

use crate::demos::source::{Table, plain};

pub(super) struct Layout {
    /// A table has this layout if each of these starts the plain name of one of its columns.
    header_names: &'static [&'static str],
    /// The text of a columns file. Any name that matches no filled column of the table is dropped. A key that
    /// takes one column may list several with `|`, and gets the first that is left.
    pub columns: &'static str,
    /// Whether the layout is applied whenever such a table is read, and not only in a guess at its columns file.
    pub needs_no_keys: bool,
}

const LAYOUTS: [Layout; 5] = [
    // LeRobot
    Layout {
        header_names: &["episodeindex", "frameindex", "observationstate0"],
        columns: "episode = 'episode_index'
                  step = 'frame_index'
                  observations = 'observation.*'
                  actions = 'action*'
                  subtask = 'subtask_index'",
        needs_no_keys: true,
    },
    // Movebank
    Layout {
        header_names: &["timestamp", "locationlong", "locationlat"],
        columns: "step = 'timestamp'
                  agent = 'individual-local-identifier|tag-local-identifier'
                  observations = ['location-long', 'location-lat']
                  movement = ['location-long', 'location-lat']
                  degrees = true",
        needs_no_keys: false,
    },
    // SLEAP
    Layout {
        header_names: &["track", "frameidx"],
        columns: "step = 'frame_idx'\nagent = 'track'",
        needs_no_keys: false,
    },
    // TRex, which has a file for each animal
    Layout {
        header_names: &["frame", "xwcentroid", "ywcentroid"],
        columns: "files = 'agents'
                  step = 'frame'
                  observations = ['X#wcentroid*', 'Y#wcentroid*', 'ANGLE', 'MIDLINE_OFFSET']
                  movement = ['X#wcentroid*', 'Y#wcentroid*']
                  missing = [inf]",
        needs_no_keys: false,
    },
    // idtracker.ai
    Layout { header_names: &["seconds", "x1", "y1"], columns: "step = 'seconds'", needs_no_keys: false },
];

impl Layout {
    /// The first layout that fits the table.
    pub fn detect(table: &Table) -> Option<&'static Self> {
        let names: Vec<String> = table.names.iter().map(|name| plain(name)).collect();
        LAYOUTS.iter().find(|layout| {
            layout.header_names.iter().all(|start| names.iter().any(|name| name.starts_with(start)))
        })
    }
}

/// Splits a title such as `day1_fish0` or `day1_id0` into the video and the animal. TRex names its files so, and keeps
/// those of all videos in one folder.
pub(super) fn video_and_animal(title: &str) -> Option<(&str, &str)> {
    let is_numbered =
        |animal: &str, kind: &str| animal.strip_prefix(kind).is_some_and(|rest| rest.parse::<u32>().is_ok());
    title.rsplit_once('_').filter(|(_, animal)| is_numbered(animal, "fish") || is_numbered(animal, "id"))
}
