//! Saving a fit to a checkpoint, and restoring it.

use super::{Fit, Stage};
use crate::error::Result;
use crate::learn::Archive;
use crate::learn::parts::roles::{Role, archive_decoder, archive_model};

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
}
