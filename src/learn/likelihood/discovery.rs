use crate::error::Result;
use crate::learn::HbcSettings;
use crate::learn::crew::Apprentice;
pub(super) fn first_guess(
    apprentice: &mut Apprentice,
    _held_out: &[bool],
    _settings: &HbcSettings,
) -> Result<Vec<Option<usize>>> {
    Ok(vec![None; apprentice.corpus.entries.len()])
}
