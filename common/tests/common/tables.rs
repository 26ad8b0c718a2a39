use cokg_common::table::{self, Decimal, Options};
use proptest::prelude::*;

use crate::{assert_refused, parse, seeded};

type Rows = Vec<(Vec<f64>, f64)>;

fn read_with(bytes: &[u8], options: &Options) -> Result<Rows, String> {
    let parameters = "{ name = 'Größe', type = 'float', low = -1e7, high = 1e7 },
                      { name = 'n', type = 'int', low = 1, high = 9 },
                      { name = 'dye', type = 'choice', values = ['red', 'sky, blue'] }";
    let space = parse("", parameters).unwrap().brief.space;
    let rows = table::measurements(bytes, &space, options).and_then(|(rows, _)| rows.all());
    let rows = rows.map_err(|error| error.to_string())?;
    Ok(rows.into_iter().map(|(point, readings)| (point, readings[0].unwrap().value)).collect())
}

fn read(text: &str) -> Result<Rows, String> {
    read_with(text.as_bytes(), &Options::default())
}

const CLEAN: &str = "Größe,n,dye,value\n0.5,3,red,1250.75\n-1.125,9,\"sky, blue\",2e-3\n";

fn clean() -> Rows {
    vec![(vec![0.5, 3.0, 0.0], 1250.75), (vec![-1.125, 9.0, 1.0], 0.002)]
}

#[test]
fn every_way_of_saving_gives_the_same_records() {
    for text in [
        CLEAN,
        &format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        &CLEAN.replace('\n', "\r"),
        &format!("Trial results, spring\n\n,,,\n{}\n,,,\n", CLEAN.replace('\n', ",\n\n")),
        "sep=;\nGröße;n;dye;value\n0,5;3;red;1.250,75\n-1,125;9;sky, blue;2E-03\n",
        "Größe\tn\tdye\tvalue\n0.5\t3.0\tred\t1,250.75\n−1.125\t9\tsky, blue\t.002",
        "VALUE , note,Dye,N,GRÖßE\n1 250.75,ok, RED ,+3,0.5\n0.002,,\"Sky, Blue\",9,-1.125\n",
        &CLEAN.replace("value", "yield (%)"),
        &CLEAN.replace("value\n", "value\nmm,count,by eye,%\n"),
        &CLEAN.replace("75\n", "75,,\n"),
    ] {
        assert_eq!(read(text), Ok(clean()), "{text}");
    }
    let utf16 = |order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{CLEAN}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let ansi = encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned();
    for bytes in [
        &utf16(u16::to_le_bytes),
        &utf16(u16::to_be_bytes),
        &ansi,
        &include_bytes!("results.xlsx")[..],
    ] {
        assert_eq!(read_with(bytes, &Options::default()), Ok(clean()));
    }
}

#[test]
fn a_number_with_two_readings_names_its_cell_and_the_flag() {
    let text = "Größe;n;dye;value\n1;3;red;1,234\n";
    assert_refused(
        read(text),
        "row 2, column `value`: `1,234` could be 1234 or 1.234; settle it with --decimal",
    );
    assert_refused(read(&text.replace("1,234", "1.234")), "could be 1.234 or 1234");
    assert_refused(read("Größe,n,dye,value\n0.5,3,red,\"1,234\"\n"), "could be 1234 or 1.234");
    for (decimal, value) in [(Decimal::Point, 1234.0), (Decimal::Comma, 1.234)] {
        let options = Options { decimal: Some(decimal), ..Options::default() };
        assert_eq!(read_with(text.as_bytes(), &options).unwrap()[0].1, value);
    }
}

#[test]
fn faults_are_reported_by_row() {
    for (row, words) in [
        ("1,3,red,", "row 4, column `value`: the cell is blank"),
        ("1,3,red,#DIV/0!", "row 4, column `value`: `#DIV/0!` is not a number"),
        ("1,3,red,inf", "is not a number"),
        ("1,10,red,1", "row 4, column `n`: `10` is not a whole number from 1 to 9"),
        ("1,2.5,red,1", "is not a whole number"),
        ("1,3,green,1", "is not one of"),
        ("1,3,\"red,1\n2,3,red,1", "row 4: a quote"),
        ("1,3,red,1,5", "row 4: it has more cells than the header"),
    ] {
        assert_refused(read(&format!("{CLEAN}{row}\n")), words);
    }
    assert_refused(read("Größe,n,dye,a,b\n1,3,red,1,2\n"), "name one with --result-column");
    assert_refused(
        read("Größe,n,dyes,value\n1,3,red,1\n"),
        "no column is called `dye`; the nearest is `dyes`",
    );
    assert_refused(read("Größe,n,n,dye,value\n1,3,3,red,1\n"), "two columns are called `n`");
    assert_refused(read(""), "the table is empty");
}

#[test]
fn the_header_is_found_without_knowing_its_names() {
    for text in [
        "a;b;c\n20,5;1,5;41,5\n30,5;2,5;5,1",
        "Trial, one\na,b,c\n1,2,\n3,4,5",
        ",a,b,c\n0,1,2,3\n1,4,5,6",
    ] {
        let sheet = table::Sheet::read(text.as_bytes(), &[], None).unwrap();
        let mut rows = 0;
        sheet.each_row(|_| rows += 1).unwrap();
        assert_eq!((sheet.header().concat(), rows), ("abc".into(), 2), "{text}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_number_is_read_rightly_or_refused(
        cells in prop::collection::vec((-9_999_999i64..9_999_999, 0usize..5), 1..5),
        (delimiter, mark, group) in prop::sample::select(vec![
            (",", ".", ""), (",", ".", ","), (";", ",", ""), (";", ",", "."), (";", ".", ""), ("\t", ".", ""),
            ("\t", ",", " "), (",", ",", ""),
        ]),
    ) {
        let spell = |(digits, decimals): &(i64, usize)| {
            let all = format!("{:01$}", digits.abs(), decimals + 1);
            let (whole, fraction) = all.split_at(all.len() - decimals);
            let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
            let (sign, mark) = (if *digits < 0 { "-" } else { "" }, if *decimals > 0 { mark } else { "" });
            format!("1{delimiter}3{delimiter}red{delimiter}\"{sign}{}{mark}{fraction}\"\n", groups.join(group))
        };
        let text = "Größe,n,dye,value\n".replace(',', delimiter) + &cells.iter().map(spell).collect::<String>();
        let meant = cells.iter().map(|(digits, decimals)| format!("{digits}e-{decimals}").parse::<f64>().unwrap());
        match read(&text) {
            Ok(rows) => prop_assert!(rows.iter().map(|row| row.1).eq(meant), "{text}"),
            Err(message) => prop_assert!(message.contains("--decimal"), "{message}"),
        }
    }

    #[test]
    fn damaged_files_cause_no_panic(workbook: bool, edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6)) {
        let mut bytes = if workbook { include_bytes!("results.xlsx").to_vec() } else { CLEAN.into() };
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = byte);
        if let Ok(rows) = read_with(&bytes, &Options::default()) {
            prop_assert!(rows.iter().all(|(point, value)| value.is_finite() && (1.0..=9.0).contains(&point[1])));
        }
    }
}
