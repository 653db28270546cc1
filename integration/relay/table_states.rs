//! The state machine of tables, under random events.

use std::collections::BTreeMap;

use fastrand::Rng;
use fkrelay::internals::catalog::{self, Dialect, RowFate, Table};
use fkrelay::internals::table_state::{
    Alteration, AsideFor, ChunkKey, Event, Extent, Facts, Need, Purpose, Reason, Sinks, TableState, TableStates,
};

use crate::harness::{Brand, Server};
use crate::values::draw::pick;
use crate::values::probe::seeds;

const SCHEMA: &str = "CREATE TABLE plain (id INT PRIMARY KEY, up INT);
    CREATE TABLE child (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES plain (id) ON DELETE CASCADE);
    CREATE TABLE tree (id INT PRIMARY KEY, up INT, FOREIGN KEY (up) REFERENCES tree (id) ON DELETE CASCADE);
    CREATE TABLE keyless (id INT, up INT);
    CREATE TABLE locked (id INT PRIMARY KEY, up INT) ENGINE = MyISAM";
const SINKS: [&str; 2] = ["stdout", "kafka"];

/// Three tables, each of which takes another of the server's definitions at each DDL.
struct Run {
    definitions: Vec<Table>,
    last_version: u64,
    tables: Vec<&'static Table>,
    live: TableStates,
    checkpoint: String,
    /// The events since the checkpoint.
    log: Vec<(Event<'static>, Facts<'static>)>,
}

#[test]
fn a_replay_gives_the_live_state_and_reading_meets_every_need() {
    let server = Server::start(Brand::MariaDb);
    let mut connection = server.fresh_app();
    connection.run(SCHEMA);
    let dialect = Dialect::load(&mut connection.0).unwrap();
    let definitions =
        Vec::from_iter(catalog::load(&mut connection.0, &dialect).unwrap().tables().map(|it| (**it).clone()));
    let mut needs_seen = Vec::new();
    for seed in seeds(300) {
        let (rng, mut run) = (&mut Rng::with_seed(seed), Run::new(definitions.clone()));
        (0..3).for_each(|place| run.alter(place, rng));
        for _ in 0..rng.u32(..80) {
            run.step(rng);
            assert_eq!(outline(&run.replayed()), outline(&run.live), "seed {seed}");
        }
        (0..3).for_each(|place| needs_seen.extend(run.read_until_settled(place, seed)));
    }
    let reasons = [Reason::Repair, Reason::Withheld, Reason::Snapshot].map(Need::FullRead);
    assert!(reasons.iter().chain([&Need::Recheck]).all(|need| needs_seen.contains(need)), "{needs_seen:?}");
}

/// The states, and what is derived from them.
fn outline(states: &TableStates) -> (BTreeMap<u64, TableState>, Vec<u64>, Vec<u64>) {
    (states.stored(), states.unread().iter().copied().collect(), states.loads().map(|(version, _)| version).collect())
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn plain_facts(table: &Table) -> Facts<'_> {
    Facts {
        table,
        may_be_kept: true,
        has_book: table.can_be_upserted(),
        is_named: false,
        has_rows: true,
        lacks_cells: false,
        owes_rows: false,
    }
}

impl Run {
    fn new(definitions: Vec<Table>) -> Self {
        let sinks = Sinks { known: SINKS.map(String::from).into(), current: SINKS[0].into() };
        let live = TableStates::restore(sinks, BTreeMap::new());
        let mut run =
            Self { definitions, last_version: 0, tables: Vec::new(), live, checkpoint: String::new(), log: Vec::new() };
        run.take_checkpoint();
        run
    }

    fn take_checkpoint(&mut self) {
        self.checkpoint = serde_json::to_string(&(&self.live.sinks, self.live.stored())).unwrap();
        self.log.clear();
    }

    fn replayed(&self) -> TableStates {
        let (sinks, stored) = serde_json::from_str(&self.checkpoint).unwrap();
        let mut states = TableStates::restore(sinks, stored);
        self.log.iter().for_each(|(event, facts)| _ = states.apply(event.clone(), facts));
        states
    }

    fn apply(&mut self, event: Event<'static>, table: &'static Table, rng: &mut Rng) {
        let facts = Facts { has_rows: rng.bool(), owes_rows: rng.u8(..8) == 0, ..plain_facts(table) };
        let before = self.live.of(table.version).clone();
        self.live.apply(event.clone(), &facts);
        let after = self.live.of(table.version);
        assert!(after.is_kept() || (after.doubt.is_none() && after.rechecked.is_none()), "{event:?}: {after:?}");
        if matches!(event, Event::Evicted) {
            assert_eq!((&before.sinks, before.doubt), (&after.sinks, after.doubt), "eviction forgets what is owed");
        }
        self.log.push((event.clone(), facts));
        if !event.is_logged() || rng.u8(..20) == 0 {
            self.take_checkpoint();
        }
    }

    fn alter(&mut self, place: usize, rng: &mut Rng) {
        self.last_version += 1;
        let after =
            leak(Table { version: self.last_version, ..self.definitions[rng.usize(..self.definitions.len())].clone() });
        let before = self.tables.get(place).copied();
        let rows = match rng.u8(..if before.is_some() { 6 } else { 2 }) {
            0 => RowFate::Emptied,
            1 => RowFate::Unknown("nobody knows".into()),
            2 => RowFate::Moved { has_lost: rng.bool(), has_gained: rng.bool() },
            _ => RowFate::Carried((0..2).map(catalog::ColumnOrigin::Old).collect()),
        };
        let (is_wanted, publishes_removals, is_in_snapshot) = (rng.u8(..8) > 0, rng.bool(), rng.bool());
        let alteration =
            Alteration { before, rows: leak(rows), statement: "DDL", is_wanted, publishes_removals, is_in_snapshot };
        self.apply(Event::Altered(alteration), after, rng);
        self.tables.splice(place..self.tables.len().min(place + 1), [after]);
    }

    fn step(&mut self, rng: &mut Rng) {
        let place = rng.usize(..self.tables.len());
        let table = self.tables[place];
        let bound = ChunkKey::of(table).map(|key| Extent::UpTo(key.bound_at(&[Some(&[rng.u8(..), 0, 0, 0]), None], 1)));
        let (extent, is_so) = (bound.clone().filter(|_| rng.bool()), rng.bool());
        let event = match rng.u8(..28) {
            0 | 1 => return self.alter(place, rng),
            2 => Event::LoadBegun,
            3 => Event::Joined { has_rows: is_so },
            4 | 5 => Event::ShadowRead(extent),
            6 => Event::SinkRead { extent: bound.unwrap_or_default(), opens_table: is_so, purpose: Purpose::Lacking },
            7 => Event::SnapshotGiven { sink: Some(pick(rng, &SINKS)).filter(|_| is_so), is_requested: false },
            8 => Event::ChunksImpossible,
            9 => Event::LeftStale,
            10 => Event::Rechecked(extent),
            11 => Event::CascadeMissed,
            12 => Event::Gap,
            13 => Event::ChangedUnseen,
            14 => Event::SetAside(pick(rng, &[AsideFor::Changes, AsideFor::Reading, AsideFor::Definition])),
            15 => Event::RepairPublished,
            16 => Event::Migrating(is_so),
            17 => Event::Replaced,
            18 => Event::Confirmed,
            19 => Event::Doubted(is_so.then_some("a reason")),
            20 => Event::Evicted,
            21 => Event::Pinned(is_so),
            22 => Event::SnapshotOwed,
            23 => Event::SnapshotRequested(None),
            24 => Event::RuleLifted,
            25 => Event::Jumped,
            26 => Event::FoundDifferent,
            _ => Event::SinkStarted { is_published: true, wants_snapshot: rng.u8(..4) > 0, is_at_tip: is_so },
        };
        self.apply(event, table, rng);
    }

    /// Does what the scheduler would, and returns the needs on the way.
    fn read_until_settled(&mut self, place: usize, seed: u64) -> Vec<Need> {
        let (facts, mut needs) = (plain_facts(self.tables[place]), Vec::new());
        let version = facts.table.version;
        while let Some(need) = self.live.of(version).need(&facts, true) {
            needs.push(need);
            assert!(needs.len() < 8, "seed {seed}: {needs:?} for {:?}", self.live.of(version));
            let (state, mut events) = (self.live.of(version), Vec::new());
            let load = state.sinks.load.as_ref();
            let is_for_sink = match need {
                Need::Snapshot { for_shadow, for_sink } => {
                    events.extend(for_shadow.then_some(Event::ShadowRead(None)));
                    for_sink
                }
                Need::Recheck => {
                    events.push(Event::Rechecked(None));
                    false
                }
                Need::FullRead(reason) => {
                    events.extend((reason == Reason::Repair || state.extent().is_some()).then_some(Event::Replaced));
                    load.is_some_and(|it| {
                        it.extent == Extent::NeedsFullRead && it.withholds == (reason == Reason::Withheld)
                    })
                }
            };
            let is_requested = load.is_some_and(|load| load.is_requested());
            events.extend(is_for_sink.then_some(Event::SnapshotGiven { sink: Some(SINKS[0]), is_requested }));
            events.into_iter().for_each(|event| _ = self.live.apply(event, &facts));
        }
        let state = self.live.of(version);
        assert!(
            state.doubt.is_none() && !state.lacks_rows(&facts) && state.extent().is_none(),
            "seed {seed}: {state:?}"
        );
        assert!(state.sinks.is_unwanted || !state.sinks.lacked_by.contains(SINKS[0]), "seed {seed}: {state:?}");
        needs
    }
}
