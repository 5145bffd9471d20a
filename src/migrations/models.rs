//! `model.json` of versions 1 and 2.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::files;
use crate::model::{
    DecoderDesign, Kind, Layout, Manifest, RoleInfo, SourceDesign, StoredAgent, StoredRole, Weights,
};

/// Version 1 has a model for each agent, and numbers its tensors.
#[derive(Deserialize)]
struct FirstManifest {
    weights_sha256: String,
    agents: Vec<FirstAgent>,
}

#[derive(Deserialize)]
struct FirstAgent {
    model: Kind,
    layout: Layout,
}

/// What version 2 has besides the fields of today's manifest.
#[derive(Deserialize)]
struct SecondManifest {
    roles: Vec<SecondRole>,
}

#[derive(Deserialize)]
struct SecondRole {
    #[serde(default)]
    recogniser: Option<RecogniserDesign>,
}

impl Manifest {
    pub(crate) fn from_version_1(path: &Path, json: &[u8]) -> Result<Self> {
        let FirstManifest { weights_sha256, agents } = files::parse_versioned(path, json, 1)?;
        let migrate = |(agent, FirstAgent { model, layout }): (usize, FirstAgent)| {
            let own = StoredAgent { name: layout.space().name.clone(), member: None };
            let info = RoleInfo { members: vec![agent], ..RoleInfo::default() };
            (own, StoredRole { info, model, layout, decoder: None, player: None })
        };
        let (agents, roles) = agents.into_iter().enumerate().map(migrate).unzip();
        Ok(Self {
            version: 1,
            weights_sha256,
            agents,
            roles,
            columns: None,
            label_files: Vec::new(),
            unfinished: false,
        })
    }

    pub(crate) fn from_version_2(path: &Path, json: &[u8]) -> Result<Self> {
        let mut manifest: Self = files::parse_versioned(path, json, 2)?;
        let SecondManifest { roles } = files::parse_versioned(path, json, 2)?;
        for (role, SecondRole { recogniser }) in manifest.roles.iter_mut().zip(roles) {
            role.decoder = recogniser.map(Into::into);
        }
        Ok(manifest)
    }
}

/// A decoder in version 2 of the format, whose only sources are the networks and the Gaussians.
#[derive(Serialize, Deserialize)]
pub(super) struct RecogniserDesign {
    networks: usize,
    width: usize,
    /// The features that the Gaussians describe.
    profile_cues: Vec<usize>,
    known: Vec<bool>,
    switches: Vec<f32>,
    weights: [RecogniserWeights; 2],
}

#[derive(Serialize, Deserialize)]
struct RecogniserWeights {
    networks: f32,
    /// The weight of the Gaussians.
    profiles: f32,
    switches: f32,
    zeta: f32,
    pi: f32,
    unlabelled_cost: f32,
}

impl From<RecogniserDesign> for DecoderDesign {
    fn from(stored: RecogniserDesign) -> Self {
        // With no networks, the Gaussians are the only source.
        let first = usize::from(stored.networks == 0);
        let sources = [
            SourceDesign::Networks { count: stored.networks, width: stored.width },
            SourceDesign::Gaussians { features: stored.profile_cues },
        ];
        let weights = stored.weights.map(
            |RecogniserWeights { networks, profiles, switches, zeta, pi, unlabelled_cost }| Weights {
                sources: [networks, profiles][first..].to_vec(),
                switches,
                zeta,
                pi,
                unlabelled_cost,
            },
        );
        Self { sources: sources[first..].to_vec(), known: stored.known, switches: stored.switches, weights }
    }
}
