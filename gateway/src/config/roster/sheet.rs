//! A CSV file as a spreadsheet saves it: its separator, its header and its numbers.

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
    // The right separator is the one that finds a header first, and splits it into the most cells.
    sheets.min_by_key(|(header, _)| (header.line, std::cmp::Reverse(header.cells.len())))
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(separator);
    // `flatten` loses nothing: the text is in memory, is UTF-8, and may have rows of any length.
    let records = reader.from_reader(text.as_bytes()).into_records().flatten();
    let row = move |record: csv::StringRecord| {
        let (line, byte) = record.position().map_or((0, 0), |at| (at.line(), at.byte()));
        // The reader skips empty lines, but gives the position before them. They are counted here.
        let empty = text.bytes().skip(byte as usize).take_while(|&b| b == b'\n').count();
        let cells = record.iter().map(|cell| cell.trim().to_owned()).collect();
        Row { line: line as usize + empty, cells }
    };
    records.map(row).filter(|row| row.cells.iter().any(|cell| !cell.is_empty()))
}

/// Reads a whole number, which a spreadsheet may have saved with decimals: `1001.0` or `1001,00`.
///
/// `1.000` and `1,000` are refused. Each means one in some countries and a thousand in others.
pub(super) fn whole_number(cell: &str) -> Option<u32> {
    let Some((whole, decimals)) = cell.split_once(['.', ',']) else { return cell.parse().ok() };
    let may_be_thousands = decimals.len() == 3 && whole.trim_start_matches('+').len() <= 3;
    if may_be_thousands || decimals.bytes().any(|digit| digit != b'0') {
        return None;
    }
    whole.parse().ok()
}

/// A heading as the name of a column: `Radio ID` and `radio-id` are both `radio_id`.
fn column_name(cell: &str) -> String {
    let name = cell.split_whitespace().collect::<Vec<_>>().join("_").to_lowercase();
    match name.replace(['_', '-'], "").as_str() {
        "mcpttid" => "mcptt_id".to_owned(),
        "radioid" => "radio_id".to_owned(),
        _ => name,
    }
}
