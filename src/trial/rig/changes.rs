//! Whether a phase has changed any file.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;

use super::TrialPlan;
use super::versions::walk;
use crate::fs::{FileSystem, FsEvent};

pub enum Changes {
    Announced(Arc<AtomicBool>),
    /// A real file system writes to its disk even when no file changes, so its files are compared.
    Compared(PathBuf, Vec<Stamp>),
}

/// A path, its size and the time of its last change.
type Stamp = (PathBuf, u64, i64, i64);

fn stamps(directory: &Path) -> Result<Vec<Stamp>> {
    Ok(walk(directory)?.into_iter().map(|(path, it)| (path, it.len(), it.ctime(), it.ctime_nsec())).collect())
}

impl Changes {
    pub fn watch(plan: &TrialPlan, files: &FileSystem, directory: &Path) -> Result<Self> {
        if plan.file_system.is_some() {
            return Ok(Self::Compared(directory.into(), stamps(directory)?));
        }
        let has_any = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&has_any);
        files.observe(Box::new(move |_, event| {
            flag.fetch_or(!matches!(event, FsEvent::Synced { .. }), Relaxed);
        }));
        Ok(Self::Announced(has_any))
    }

    pub fn has_any(&self) -> Result<bool> {
        match self {
            Self::Announced(has_any) => Ok(has_any.load(Relaxed)),
            Self::Compared(directory, before) => Ok(stamps(directory)? != *before),
        }
    }
}
