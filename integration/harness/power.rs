//! A power cut: the data directory keeps only what was synced.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::{Relay, project_file, run};

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("note_syncs.so");
    let source = project_file("integration/peers/note_syncs.rs");
    run(Command::new("rustc").args(["--edition=2024", "--crate-type=cdylib", "-o"]).arg(&library).arg(source));
    library
});

pub struct Power {
    data_dir: PathBuf,
    synced: PathBuf,
}

impl Power {
    /// All that the directory holds now counts as synced.
    pub fn of(relay: &Relay) -> Self {
        let this = Self { data_dir: relay.data_dir(), synced: relay.home().join("synced") };
        [&this.data_dir, &this.synced].into_iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        let mut find = Command::new("find");
        run(this.watch(find.arg(&this.data_dir).args(["!", "-type", "s", "-exec", "sync", "{}", "+"])));
        this
    }

    pub fn watch<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("LD_PRELOAD", &*LIBRARY).env("SYNCED", &self.synced)
    }

    /// The watched process must have ended.
    pub fn cut(self) {
        let root = fs::metadata(&self.data_dir).unwrap().ino().to_string();
        fs::remove_dir_all(&self.data_dir).unwrap();
        self.restore(&root, true, &self.data_dir);
        fs::remove_dir_all(&self.synced).unwrap();
    }

    fn restore(&self, inode: &str, is_folder: bool, path: &Path) {
        let content = fs::read(self.synced.join(inode)).unwrap_or_default();
        if !is_folder {
            return fs::write(path, content).unwrap();
        }
        fs::create_dir(path).unwrap();
        for line in String::from_utf8(content).unwrap().lines() {
            let [inode, is_folder, name] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
            self.restore(inode, is_folder == "true", &path.join(name));
        }
    }
}
