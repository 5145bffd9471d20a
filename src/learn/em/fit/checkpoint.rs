//! A fit in a checkpoint.

use super::{Fit, Stage, Start};
use crate::error::Result;
use crate::learn::Archive;
use crate::learn::parts::adam::archive_pair;
use crate::learn::parts::roles::{Role, archive_model};
use crate::model::{Design, Recogniser};

impl Fit {
    pub fn archive(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
        if archive.first_release_folder().is_some() {
            return self.migrate(role, archive);
        }
        archive.value("state", &mut self.state)?;
        archive.value("validation", &mut role.info.validation)?;
        archive_model("best", &mut *self.best, archive)?;
        archive_model("supervised", &mut *self.supervised, archive)?;
        self.optimiser.archive(archive)?;
        let mut design: Option<Design> = self.recogniser.as_ref().map(|recogniser| recogniser.design.clone());
        archive.value("recogniser", &mut design)?;
        if archive.is_restoring() {
            let blank = |design| Recogniser::blank(design, role.model.layout(), &role.device());
            let misfit = || archive.misfit("the recogniser does not fit the model");
            self.recogniser = design.map(|design| blank(design).ok_or_else(misfit)).transpose()?;
        }
        let tensors = self.recogniser.iter_mut().flat_map(Recogniser::named_tensors);
        archive.tensors("recogniser", tensors.map(|(_, tensor)| tensor))?;
        let on_guesses = self.teaches_guesses(role);
        self.teaching.archive(self.recogniser.as_ref(), on_guesses, archive)?;
        self.publish(role);
        Ok(())
    }

    /// Takes up a checkpoint of the first release. EM that was under way goes on from its weights.
    fn migrate(&mut self, role: &mut Role, archive: &mut Archive) -> Result<()> {
        let mut course = serde_json::Value::Null;
        archive.value("course", &mut course)?;
        self.state.best_updates = course["best_updates"].as_u64().unwrap_or(0) as usize;
        self.state.start = if course["stage"] == "Warm" { Start::Fresh } else { Start::Trained };
        self.state.stage = if course["stage"] == "Done" { Stage::Done } else { Stage::Recognise };
        self.go_back_to(role.model.clone(), role);
        archive_pair(&mut self.optimiser.adams, archive)
    }
}
