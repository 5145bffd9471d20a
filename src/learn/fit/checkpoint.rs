//! A fit in a checkpoint.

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
            return Err(archive
                .misfit(&format!("its custom evidence is {stored_names:?}, and this run's is {names:?}")));
        }
        archive.value("stage", &mut self.stage)?;
        archive.value("validation", &mut role.info.validation)?;
        // A run without labels may have taken its decoder over from the earlier model, with any source in it.
        let mut sources = self.recognisers.custom.clone();
        sources.extend(
            self.earlier
                .iter()
                .filter_map(|earlier| earlier.decoder_for(&*role.model))
                .flat_map(|own| own.sources),
        );
        archive_decoder("decoder", &mut role.decoder, &*role.model, &sources, archive)?;
        if self.is_done() {
            return Ok(());
        }

        archive.value("findings", &mut self.findings)?;
        if matches!(self.stage, Stage::Finish(_)) {
            self.search.truncate(1);
            return self.search.archive(archive);
        }
        for (fold, (supervised, searched)) in self.supervised.iter_mut().zip(&mut self.searched).enumerate() {
            archive_model(&format!("supervised{fold}"), &mut **supervised, archive)?;
            archive_model(&format!("searched{fold}"), &mut **searched, archive)?;
        }
        self.recognisers.archive(role, archive)?;
        self.search.archive(archive)
    }

    /// Takes up a checkpoint of an earlier release. A fit that had finished stays as it is. One that was under way
    /// goes on from its weights, unless labels are held out. The weights may know those, so it then starts again.
    fn migrate(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
        let (mut state, is_first) = (serde_json::Value::Null, archive.version() == 1);
        archive.value(if is_first { "course" } else { "state" }, &mut state)?;
        let (is_done, mut design) = (state["stage"] == "Done", None::<RecogniserDesign>);
        if !is_first && (is_done || !self.folds.holds_out_labels()) {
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
        } else if !self.folds.holds_out_labels() && state["stage"] != "Warm" && state["stage"] != "Recognise"
        {
            self.go_on_from(&*role.model);
        }
        Ok(())
    }
}
