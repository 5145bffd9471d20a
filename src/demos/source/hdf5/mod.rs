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

/// No array may claim more than a file of so many bytes could hold.
pub(super) fn open(
    file_bytes: u64,
    file: impl FnOnce(OpenOptions) -> hdf5_reader::error::Result<Hdf5File>,
) -> Result<Opened> {
    let most = usize::try_from(file_bytes.saturating_mul(limits::BEST_COMPRESSION)).unwrap_or(usize::MAX);
    let options = OpenOptions::default().with_max_read_bytes(most).with_max_chunk_bytes(most);
    guarded("HDF5 file", || {
        let (root, mut notes) = (file(options)?.root_group()?, Vec::new());
        let frames = match (sleap::frame(&root)?, pandas::frame(&root)?) {
            (Some(frame), _) | (_, Some(frame)) => vec![frame],
            _ => episodes::frames(&root, &mut notes)?,
        };
        if frames.is_empty() {
            let (groups, datasets) = root.member_names()?;
            let advice = match datasets.iter().any(|name| name == "videos_json") {
                true => "this is a SLEAP project; export its analysis as HDF5 or CSV".into(),
                false => format!(
                    "this HDF5 file has {}, which is not the layout of Minari, robomimic, SLEAP or DeepLabCut; save the table as CSV or Parquet",
                    listed(groups.iter().chain(&datasets).map(|name| format!("`{name}`")))
                        .unwrap_or("nothing".into())
                ),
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
