//! A binlog file, so that real ones can seed the corpus. Checksums are looked at but not required.

#![no_main]

use fkrelay::internals::Note;
use fkrelay::internals::binlog::event::{CHECKSUM_BYTES, HEADER_BYTES, MAGIC};
use fkrelay::internals::binlog::{
    Event, FormatDescription, GtidEvent, GtidState, Header, QueryEvent, RowChanges, RowLayout, RowsEvent, TableMap,
    inflate,
};

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let mut rest = file.strip_prefix(&MAGIC).unwrap_or(file);
    let _ = str::from_utf8(rest).map(GtidState::parse);
    let mut layout = RowLayout::default();
    while let Some(framed) = Event::framed_length(rest).ok().and_then(|length| rest.split_off(..length.min(rest.len())))
    {
        let _ = Event::parse(framed);
        let Some(body) = framed.get(HEADER_BYTES..framed.len() - CHECKSUM_BYTES) else { return };
        let header =
            Header { kind: framed[4], flags: u16::from_le_bytes([framed[17], framed[18]]), ..Header::default() };
        read(&Event { header, body }, &mut layout);
    }
});

fn read(event: &Event<'_>, layout: &mut RowLayout) {
    let _ = (event.rotate_target(), Note::parse(event), GtidState::decode_set(event.body));
    let _ = FormatDescription::parse(event.body).map(|format| (format.version(), format.encode()));
    if let Ok(GtidEvent { gtid: Some(gtid), .. }) = GtidEvent::parse(event) {
        GtidState::default().add(gtid);
    }
    let _ = GtidEvent::relocate(event, Default::default(), 1, &mut Vec::new());
    let _ = QueryEvent::parse(event).map(|query| (query.session(), query.encode()));
    if let Ok(map) = TableMap::split_id(event.body).and_then(|(_, description)| TableMap::parse(description)) {
        map.encode();
        *layout = RowLayout::new(&map.columns).unwrap_or_default();
    }
    let Ok(rows) = RowsEvent::parse(event) else { return };
    rows.lacking_columns(layout.columns());
    let mut inflated = Vec::new();
    let images =
        if rows.is_compressed && inflate(rows.images, &mut inflated).is_ok() { &inflated } else { rows.images };
    for change in RowChanges::new(layout, rows.operation, images).flatten() {
        for image in change.before.into_iter().chain(change.after) {
            let (cells, mut joined) = (layout.split(image).unwrap(), Vec::new());
            layout.join(&cells, &mut joined).unwrap();
            assert_eq!(layout.split(&joined).unwrap(), cells);
        }
    }
}
