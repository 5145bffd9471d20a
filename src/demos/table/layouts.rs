//! The tables of well-known tools. A guess fills in whatever a layout leaves out.

use crate::demos::source::{Table, plain};

pub(super) struct Layout {
    /// A table has this layout if each of these starts the plain name of one of its columns.
    header_names: &'static [&'static str],
    /// The text of a columns file. Any name that matches no filled column of the table is dropped.
    pub columns: &'static str,
    /// Whether the layout is applied whenever such a table is read, and not only in a guess at its columns file.
    pub needs_no_keys: bool,
}

const LAYOUTS: [Layout; 6] = [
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
    // Movebank, by animal or else by tag
    Layout {
        header_names: &["timestamp", "locationlong", "locationlat", "individuallocalidentifier"],
        columns: "step = 'timestamp'
                  agent = 'individual-local-identifier'
                  observations = ['location-long', 'location-lat']
                  movement = ['location-long', 'location-lat']
                  degrees = true",
        needs_no_keys: false,
    },
    Layout {
        header_names: &["timestamp", "locationlong", "locationlat"],
        columns: "step = 'timestamp'
                  agent = 'tag-local-identifier'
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
