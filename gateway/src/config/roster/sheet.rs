//! A CSV file as a spreadsheet saves it: finding its separator and its header.

/// A row, and the line on which it starts. Its cells are trimmed.
#[derive(Debug)]
pub(super) struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

/// Gives the header, in lower case with underscores, and the rows under it that are not empty.
/// The header is the first row that names one of the `key_columns`; what is above it is a title.
pub(super) fn read(text: &str, key_columns: &[&str]) -> Option<(Row, Vec<Row>)> {
    let sheets = b",;\t|".iter().filter_map(|&separator| {
        let mut rows = rows(text, separator).skip_while(|row| {
            !row.cells.iter().any(|cell| key_columns.contains(&column_name(cell).as_str()))
        });
        let Row { line, cells } = rows.next()?;
        let header = Row { line, cells: cells.iter().map(|cell| column_name(cell)).collect() };
        Some((header, rows.collect()))
    });
    sheets.min_by_key(|(header, _)| (header.line, std::cmp::Reverse(header.cells.len())))
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(separator);
    // Text in memory, in rows of any length, cannot fail to read.
    let records = reader.from_reader(text.as_bytes()).into_records().flatten();
    let row = move |record: csv::StringRecord| {
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte()));
        // A record's position is before the empty lines that lead up to it.
        let empty = text.bytes().skip(byte as usize).take_while(|&b| b == b'\n').count();
        let cells = record.iter().map(|cell| cell.trim().to_owned()).collect();
        Row { line: line as usize + empty, cells }
    };
    records.map(row).filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

fn column_name(cell: &str) -> String {
    let name = cell.split_whitespace().collect::<Vec<_>>().join("_").to_lowercase();
    match name.replace(['_', '-'], "").as_str() {
        "mcpttid" => "mcptt_id".to_owned(),
        "radioid" => "radio_id".to_owned(),
        _ => name,
    }
}
