//! Tables as laboratories keep them. The files are in tests/sheets.

use serde_json::Value;

use crate::harness::*;

const CLEAN: &str = "30.0,1.5,THF,41.5\n55.0,2.5,DMF,67.0\n75.0,5.0,THF,52.3\n";

fn lab() -> Lab {
    let lab = Lab::new("");
    lab.start(&format!("cp -R '{}/tests/sheets/.' .", env!("CARGO_MANIFEST_DIR"))).text();
    lab
}

fn import(lab: &Lab, file: &str, flags: &str) -> Process {
    let study = if flags.contains("--study") { "" } else { "--study study.toml" };
    lab.start(&format!("cokg-agent import {file} --state {file}.state {study} {flags}"))
}

/// What importing a file prints, and the records that it leaves.
fn imported(lab: &Lab, file: &str, flags: &str) -> (String, String) {
    let printed = import(lab, file, flags).text();
    let table = lab.start(&format!("cokg-agent export --state {file}.state")).text();
    (printed, table.split_once('\n').unwrap().1.into())
}

/// What `init` prints about a table, and the study that it writes.
fn guessed(lab: &Lab, file: &str, flags: &str) -> (String, toml::Table) {
    let printed =
        lab.start(&format!("cokg init {file}.toml --from {file} --goal maximize {flags}")).text();
    lab.start(&format!("cokg check {file}.toml")).text();
    (printed, lab.read(&format!("{file}.toml")).parse().unwrap())
}

fn names(study: &toml::Table) -> Vec<&str> {
    study["parameter"].as_array().unwrap().iter().map(|p| p["name"].as_str().unwrap()).collect()
}

#[test]
fn init_leaves_out_counters_and_notes_and_asks_where_the_result_is_unclear() {
    let lab = lab();
    for file in ["init_text_result.csv", "init_units_row.csv"] {
        let (printed, study) = guessed(&lab, file, "");
        assert_eq!(names(&study), ["temp"]);
        assert_contains(&printed, "yield");
    }
    assert_eq!(names(&guessed(&lab, "notes.csv", "").1), ["temperature", "loading", "solvent"]);
    lab.start("cokg init a.toml --from init_index_cost.csv").fails(2, "--result-column");
    let (printed, study) = guessed(&lab, "init_index_cost.csv", "--ignore cost");
    assert!(names(&study) == ["temp"] && printed.contains("entry"), "{printed}");
    assert!(guessed(&lab, "init_mixture_rounded.csv", "").1.contains_key("constraint"));
    assert_contains(
        &lab.start("cokg check init_mixture_rounded.csv.toml").text(),
        "a + b + c = 100",
    );
}

#[test]
fn units_notes_merged_headers_and_empty_cells_give_the_records_of_the_clean_file() {
    let lab = lab();
    lab.write(
        "trailing.csv",
        format!("temperature,loading,solvent,yield\n{}", CLEAN.replace('\n', ",,,\n")),
    );
    for file in ["unitsheader.csv", "unitsrow.csv", "trailing.csv"] {
        assert_eq!(imported(&lab, file, "").1, CLEAN, "{file}");
    }
    for file in ["notes.csv", "merged_result.xlsx"] {
        let records = imported(&lab, file, "").1;
        assert!(records.lines().take(2).eq(CLEAN.lines().take(2)), "{file}: {records}");
    }
}

#[test]
fn a_percentage_is_the_same_number_from_anywhere_and_says_which() {
    let lab = lab();
    for file in ["pct.csv", "pct.xlsx"] {
        let (printed, records) = imported(&lab, file, "");
        assert!(
            records.starts_with("30.0,1.5,THF,41.5\n") && printed.contains("% was read as"),
            "{printed}"
        );
    }
    let told = lab.start("cokg-agent tell 41.5% --correct --record 2 --state pct.csv.state").text();
    assert_contains(&told, "41.5% was read as 41.5.\nStored as record 2: 41.5 at");
}

#[test]
fn what_is_no_result_is_refused_or_left_out_and_reported() {
    let lab = lab();
    import(&lab, "noresult.csv", "").fails(2, "no column holds results");
    import(&lab, "formula_nocache.xlsx", "").fails(2, "the formula has no saved value");
    let (printed, records) = imported(&lab, "average_row.csv", "--study numeric.toml");
    assert!(
        records.lines().count() == 3 && printed.contains("Row 5 is labelled `Average`"),
        "{printed}"
    );
}

#[test]
fn settings_near_the_bounds_are_kept_and_far_ones_reported_by_row() {
    let lab = lab();
    let (printed, records) = imported(&lab, "outside.csv", "");
    assert!(records.ends_with("130.0,1.0,THF,80.0\n") && printed.contains("Row 5"), "{printed}");
    lab.write("far.csv", lab.read("outside.csv").replace("130", "300"));
    import(&lab, "far.csv", "").fails(2, "row 5, column `temperature`");
    let told: Value =
        lab.tell("outside.csv.state", "80 --correct --record 4 --set loading=10.05").json();
    assert_eq!(told["record"], 4);
}

#[test]
fn memory_follows_the_columns_that_are_used() {
    let (lab, note) = (lab(), "n".repeat(32_000));
    let mut workbook = rust_xlsxwriter::Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write_row(0, 0, ["temperature", "loading", "yield", "notes"]).unwrap();
    // A copy of the note for each row would take 64 MB.
    for row in 1..=2000 {
        sheet.write_row(row, 0, [30, 1, row]).unwrap().write(row, 3, &note).unwrap();
    }
    workbook.save(lab.path("noted.xlsx")).unwrap();
    let wide = format!("30,1,5{}\n", ",".repeat(1500));
    lab.write("wide.csv", format!("temperature,loading,yield\n{}", wide.repeat(2000)));
    for file in ["noted.xlsx", "wide.csv"] {
        let import = format!("cokg-agent import {file} --state {file}.state --study numeric.toml");
        assert_contains(
            &lab.start(&format!("sh -c 'ulimit -d 50000; exec {import}'")).text(),
            "00 records",
        );
    }
}
