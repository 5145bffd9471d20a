//! Saving a fit to a checkpoint, and restoring it.

use super::{Fit, Stage};
use crate::error::Result;
use crate::learn::Archive;
use crate::learn::parts::roles::{Role, archive_decoder, archive_model};
use crate::model::{DecoderDesign, RecogniserDesign};

impl Fit {
    pub fn archive(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
        if archive.version() < 3 {
            return self.migrate(role, archive);
        }
        let names: Vec<String> = self.recognisers.custom.iter().map(|source| source.name().into()).collect();
        let mut stored_names = names.clone();
        archive.value("evidence", &mut stored_names)?;
        if stored_names != names {
            let cause = format!("its custom evidence is {stored_names:?}, and this run's is {names:?}");
            return Err(archive.misfit(&cause));
        }
        archive.value("stage", &mut self.stage)?;
        archive.value("validation", &mut role.info.validation)?;
        // A run without labels may have taken its decoder over from the earlier model, with any source in it.
        let mut sources = self.recognisers.custom.clone();
        if let Some(decoder) = self.earlier.as_ref().and_then(|earlier| earlier.decoder_for(&*role.model)) {
            sources.extend(decoder.sources);
        }
        archive_decoder("decoder", &mut role.decoder, &*role.model, &sources, archive)?;
        if self.is_done() {
            return Ok(());
        }

        archive.value("findings", &mut self.findings)?;
        if matches!(self.stage, Stage::Finish(_)) {
            self.search.truncate(1);
            return self.search.archive(archive);
        }
        for (fold, (before_em, after_em)) in self.before_em.iter_mut().zip(&mut self.after_em).enumerate() {
            archive_model(&format!("supervised{fold}"), &mut **before_em, archive)?;
            archive_model(&format!("searched{fold}"), &mut **after_em, archive)?;
        }
        self.recognisers.archive(role, archive)?;
        self.search.archive(archive)
    }

    /// Restores a checkpoint of version 1 or 2. A finished fit stays as it is. An unfinished fit that is past
    /// its warm-up continues from its weights, unless labels are held out: the weights may have been trained
    /// on those labels, so the fit then starts again.
    fn migrate(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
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
