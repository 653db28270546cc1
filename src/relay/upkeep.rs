//! Keeping the data directory in bounds: checkpoints, retention, and room on the disk.

use std::time::{Duration, Instant};

use smart_default::SmartDefault;

use super::Relay;
use crate::base::{BACKUP_IMAGE_FOLDER, Peer, Result, Waiting};
use crate::log::{LogPosition, LogWriter};
use crate::state::State;

/// This bounds the replay after a crash when little is written.
const CHECKPOINT_EVERY: Duration = Duration::from_secs(300);
const LOOK_FOR_ROOM_EVERY: Duration = Duration::from_millis(200);

/// The main loop's housekeeping in the data directory.
#[derive(SmartDefault)]
pub(super) struct Upkeep {
    #[default(Instant::now())]
    checkpointed_at: Instant,
    /// The log's end when there last was room.
    had_room_at: LogPosition,
}

impl Upkeep {
    pub fn checkpoint(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        self.checkpointed_at = Instant::now();
        writer.sync()?;
        if state.is_checkpointed() && !state.shadow.has_fresh_garbage() { Ok(()) } else { state.checkpoint() }
    }

    pub fn rotate_if_old(&mut self, state: &mut State, writer: &mut LogWriter) -> Result<()> {
        writer.rotate_if_old()?;
        state.advance(writer.committed().position);
        Ok(())
    }

    /// Ends a run. One that `is_one_of_many` short ones waits for the erasing that is due, or none would finish it.
    pub fn finish(&mut self, state: &mut State, writer: &mut LogWriter, is_one_of_many: bool) -> Result<()> {
        self.checkpoint(state, writer)?;
        state.wait_for_checkpoint()?;
        if is_one_of_many { state.shadow.finish_erasing() } else { Ok(()) }
    }

    /// To be called about once a second.
    pub fn do_chores(&mut self, state: &mut State, Relay { writer, options, .. }: &mut Relay<'_>) -> Result<()> {
        let age = options.log.retain_age.0;
        self.rotate_if_old(state, writer)?;
        state.shadow.enforce_budget()?;
        state.shadow.erase_within(age);
        if self.checkpointed_at.elapsed() >= CHECKPOINT_EVERY.min(age / 10) && state.shadow.has_finished_checkpoint()? {
            self.checkpoint(state, writer)?;
        }
        if state.shadow.has_finished_checkpoint()? {
            state.wait_for_checkpoint()?;
        }
        writer.log().enforce_retention(&options.log)?;
        let first_file = writer.log().files().first().map_or(0, |file| file.number);
        state.readers.inheritance.weed(&state.catalog, first_file..=writer.committed().position.file)?;
        writer.trim_tables(|| state.versions_in_use())
    }

    /// A fast stream can use up the free space of a small volume within milliseconds, so time alone does not tell.
    pub fn is_room_in_doubt(&self, Relay { room, writer, .. }: &Relay<'_>) -> bool {
        let (then, now) = (self.had_room_at, writer.committed().position);
        now.file != then.file || now.offset >= then.offset + room.bytes_between_checks()
    }

    /// Returns once there is room to read more. The log gives up its oldest files for that, before their time if need be.
    /// It waits while a sink still needs those. If they cannot make the room, the disk is full.
    pub fn require_room(
        &mut self,
        state: &mut State,
        Relay { room, writer, options, .. }: &mut Relay<'_>,
    ) -> Result<()> {
        let mut waiting = None;
        while !room.check()? {
            let (log, mut settings) = (writer.log().clone(), options.log.clone());
            // A backup keeps the files that are removed meanwhile. Without them it fails, and is tried again.
            log.folder().parent().inspect(|data_dir| _ = std::fs::remove_dir_all(data_dir.join(BACKUP_IMAGE_FOLDER)));
            if let Some(fitting) = log.disk_bytes().checked_sub(room.lacking_bytes()?) {
                settings.retain_size.0 = settings.retain_size.0.min(fitting);
            }
            log.enforce_retention(&settings)?;
            if log.disk_bytes() > settings.retain_size.0 {
                writer.rotate_if_used()?;
                state.advance(writer.committed().position);
            }
            self.checkpoint(state, writer)?;
            state.wait_for_checkpoint()?;
            // Looked at before retention runs, since a sink can move at any moment.
            let is_held = log.pins().values().any(|pin| pin.file < writer.committed().position.file);
            log.enforce_retention(&settings)?;
            if room.check()? {
                break;
            }
            if !is_held || log.disk_bytes() <= settings.retain_size.0 {
                return Err(room.shortage());
            }
            waiting.get_or_insert_with(|| {
                tracing::warn!(
                    "the disk is nearly full: reading nothing more until the sink has taken some of the log"
                );
                Waiting::on(Peer::Disk, "room, which the log gives up as the sink catches up")
            });
            options.stop.sleep(LOOK_FOR_ROOM_EVERY)?;
        }
        self.had_room_at = writer.committed().position;
        Ok(())
    }
}
