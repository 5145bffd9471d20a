//! `checkpoint.bin` of versions 1 and 2.

use super::models::RecogniserDesign;
use crate::error::Result;
use crate::learn::Archive;
use crate::learn::fit::{Fit, Stage};
use crate::learn::parts::roles::Role;
use crate::model::DecoderDesign;

impl Fit {
    /// Restores a checkpoint of version 1 or 2. A finished fit stays as it is. An unfinished fit that is past
    /// its warm-up continues from its weights, unless labels are held out: the weights may have been trained
    /// on those labels, so the fit then starts again.
    pub(crate) fn migrate(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
        let is_version_1 = archive.version() == 1;
        let mut state = serde_json::Value::Null;
        archive.value(if is_version_1 { "course" } else { "state" }, &mut state)?;
        let is_done = state["stage"] == "Done";
        let is_before_em = state["stage"] == "Warm" || state["stage"] == "Recognise";
        let mut design: Option<RecogniserDesign> = None;
        if !is_version_1 && (is_done || !self.folds.holds_out_labels()) {
            archive.value("recogniser", &mut design)?;
            archive.value("validation", &mut role.info.validation)?;
        }
        if let Some(design) = design {
            let blank = DecoderDesign::from(design).blank(role.model.layout(), &[], &role.device());
            role.decoder = blank.map_err(|cause| archive.misfit(&cause))?;
            archive.tensors(
                "recogniser",
                role.decoder.named_tensors().into_iter().map(|(_, tensor, _)| tensor),
            )?;
        }
        if is_done {
            self.stage = Stage::Done;
        } else if !self.folds.holds_out_labels() && !is_before_em {
            self.go_on_from(&*role.model);
        }
        Ok(())
    }
}
