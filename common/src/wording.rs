//! How a message names an option: as a flag on a command line, and as a keyword in Python.
//!
//! A message that both can meet holds a [`Phrase`] in place of either spelling. So nothing has to edit
//! a finished message, in which a user's own text might look like a flag.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

/// One process serves one kind of user, and messages are made in many threads.
static IS_PYTHON: AtomicBool = AtomicBool::new(false);

/// What a process is used through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interface {
    /// A program's flags. This is the default.
    CommandLine,
    /// The Python package's keywords.
    Python,
}

impl Interface {
    /// Words all of this process's messages for this interface, from now on.
    pub fn adopt(self) {
        IS_PYTHON.store(self == Self::Python, Ordering::Relaxed);
    }
}

/// A part of a message, with one wording for a command line and another for Python.
#[derive(Clone, Copy, Debug)]
pub struct Phrase<T = &'static str> {
    /// What a user of the programs reads.
    pub command_line: T,
    /// What a user of the Python package reads.
    pub python: T,
}

impl<T> Phrase<T> {
    /// The wording for this process's interface.
    pub fn chosen(self) -> T {
        if IS_PYTHON.load(Ordering::Relaxed) { self.python } else { self.command_line }
    }
}

impl fmt::Display for Phrase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.chosen())
    }
}

macro_rules! phrases {
    ($($name:ident = $command_line:literal, $python:literal;)*) => {$(
        #[doc = concat!("`", $command_line, "`, which in Python is ", $python, ".")]
        pub const $name: Phrase = Phrase { command_line: $command_line, python: $python };
    )*};
}

phrases! {
    ACCEPT_CHANGES = "--accept-changes", "`accept_changes=True`";
    ALLOW_PRIVACY_CHANGE = "--allow-privacy-change", "`allow_change=True` to the `Privacy`";
    ASK_ACCEPTING_CHANGES = "`ask --accept-changes`", "`ask` with `accept_changes=True`";
    AUDIT = "`cokg-agent audit`", "`Site.audit`";
    BUDGET = "--budget", "`budget`";
    CARRY_OVER = "--carry-over", "`carry_over=True`";
    CELL = "--cell", "`cell`";
    DECIMAL_REMEDY = "settle it with --decimal comma or --decimal point",
        "settle it with `decimal=\"comma\"` or `decimal=\"point\"`";
    EPSILON = "--epsilon", "`epsilon`";
    EXPECT = "--expect", "`expect`";
    EXPORT_AND_IMPORT = "`cokg-agent export` and `import`", "`Site.export` and `Site.import_table`";
    FIRST_SEED = "--first-seed", "`first_seed`";
    GOAL = "--goal", "`goal`";
    IGNORE = "--ignore", "`ignore`";
    IMPORT = "`import`", "`import_table`";
    KIT = "--kit", "`kit`";
    MAX_EPSILON = "--max-epsilon", "`max_epsilon`";
    NOISE = "--noise", "`noise`";
    NOISY_SITE = "--noisy-site", "`noisy_site`";
    OFFSETS = "--offsets", "`offsets`";
    PAGE_TOKEN = "--page-token", "`page_token`";
    PRIVACY = "privacy flags", "`privacy`";
    RANGE = "--range", "`range`";
    RELATED = "`cokg run --related` or `cokg-agent lend`", "`optimize(related=...)` or `Site.lend`";
    REPLACE = "--replace", "`replace=True`";
    RESULT_COLUMN = "--result-column", "`result_column`";
    SD_COLUMN = "--sd-column", "`sd_column`";
    SEEDS = "--seeds", "`seeds`";
    SERVER = "--server", "`server`";
    SHEET = "--sheet", "`sheet`";
    SITE_COLUMN = "--site-column", "`site_column`";
    SKIP_BAD_ROWS = "--skip-bad-rows", "`skip_bad_rows=True`";
    STATE = "--state", "`state`";
    STRATEGIES = "--strategies", "`strategies`";
    STUDY = "--study", "`study`";
    WHOLE_FRONT = "--json", "`front`";
}
