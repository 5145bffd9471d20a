//! HDF5 files in the layouts of Minari, robomimic, SLEAP and DeepLabCut.

mod array;
mod episodes;
mod pandas;
mod sleap;

use hdf5_reader::{Hdf5File, OpenOptions};

use super::{Opened, guarded};
use crate::error::{Error, Result};
use crate::limits;
use crate::text::listed;

/// Opens the file by calling `file`. No array may claim more data than `file_bytes` could hold when compressed.
pub(super) fn open(
    file_bytes: u64,
    file: impl FnOnce(OpenOptions) -> hdf5_reader::error::Result<Hdf5File>,
) -> Result<Opened> {
    let max_bytes =
        usize::try_from(file_bytes.saturating_mul(limits::BEST_COMPRESSION)).unwrap_or(usize::MAX);
    let options = OpenOptions::default().with_max_read_bytes(max_bytes).with_max_chunk_bytes(max_bytes);
    guarded("HDF5 file", || {
        let root = file(options)?.root_group()?;
        let mut notes = Vec::new();
        let frames = match (sleap::frame(&root)?, pandas::frame(&root)?) {
            (Some(frame), _) | (_, Some(frame)) => vec![frame],
            _ => episodes::frames(&root, &mut notes)?,
        };
        if frames.is_empty() {
            let (groups, datasets) = root.member_names()?;
            let advice = if datasets.iter().any(|name| name == "videos_json") {
                "this is a SLEAP project; export its analysis as HDF5 or CSV".into()
            } else {
                let members = listed(groups.iter().chain(&datasets).map(|name| format!("`{name}`")));
                format!(
                    "this HDF5 file has {}, which is not the layout of Minari, robomimic, SLEAP or DeepLabCut; save the table as CSV or Parquet",
                    members.as_deref().unwrap_or("nothing")
                )
            };
            return Err(Error::data(advice).into());
        }
        let mut opened = Opened { tables: Vec::new(), notes };
        for frame in frames {
            let mut table = frame.into_table()?;
            table.describes_itself = true;
            opened.tables.push(table);
        }
        Ok(opened)
    })
}
