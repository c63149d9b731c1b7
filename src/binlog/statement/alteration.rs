//! What the clauses of an ALTER TABLE can do to the rows that the table has. One that is not known may do anything.

use super::added_columns::{AddedColumn, added_columns};
use super::tokens::{Token, Tokens};

/// Clauses that begin with these change how rows are stored or found, and no value.
const HARMLESS: &[&str] = &[
    "ALGORITHM",
    "ALTER",
    "ANALYZE",
    "AUTO_INCREMENT",
    "AVG_ROW_LENGTH",
    "CHARACTER",
    "CHARSET",
    "CHECK",
    "CHECKSUM",
    "COALESCE",
    "COLLATE",
    "COMMENT",
    "COMPRESSION",
    "DEFAULT",
    "DISABLE",
    "ENABLE",
    "ENCRYPTION",
    "ENGINE",
    "FORCE",
    "KEY_BLOCK_SIZE",
    "LOCK",
    "MAX_ROWS",
    "OPTIMIZE",
    "PACK_KEYS",
    "PAGE_COMPRESSED",
    "PARTITION",
    "REBUILD",
    "REMOVE",
    "REORGANIZE",
    "ROW_FORMAT",
    "STATS_AUTO_RECALC",
    "STATS_PERSISTENT",
    "STATS_SAMPLE_PAGES",
    "TABLESPACE",
];
const ENGINES_THAT_KEEP_ROWS: &[&str] = &["InnoDB", "MyISAM", "Aria"];
/// A column whose definition has one of these gives existing rows a value.
const FILLING: &[&str] = &["NOT", "AUTO_INCREMENT", "SERIAL", "AS", "KEY"];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Alteration {
    /// It adds or removes rows without logging them, as DROP PARTITION does.
    pub moves_rows: bool,
    /// It may fill or convert values.
    pub changes_values: bool,
    /// It may change the key, which only the catalog can tell: a unique index can stand in for the primary key.
    pub may_change_key: bool,
    pub drops_foreign_key: bool,
    /// Those that it fills with a constant.
    pub added: Vec<AddedColumn>,
    /// In lower case: the columns that it adds and leaves null.
    pub added_empty: Vec<String>,
    /// In lower case: every name in a clause that drops, renames or redefines something.
    pub redefined: Vec<String>,
    /// In lower case: the columns that it drops or renames, by their old names.
    pub lost: Vec<String>,
}

fn has_pair(clause: &[Token<'_>], first: &[&str], second: &[&str]) -> bool {
    clause.windows(2).any(|pair| pair[0].is_any(first) && pair[1].is_any(second))
}

fn after_any<'t, 'a>(tokens: &'t [Token<'a>], keywords: &[&str]) -> &'t [Token<'a>] {
    &tokens[tokens.iter().take_while(|token| token.is_any(keywords)).count()..]
}

fn names(tokens: &[Token<'_>]) -> Vec<String> {
    tokens.iter().filter_map(Token::name).map(str::to_lowercase).collect()
}

fn may_lose_rows_to_its_engine(clause: &[Token<'_>]) -> bool {
    let mut after = clause.iter().skip_while(|token| !token.is("ENGINE")).skip(1);
    let engine = after.find(|token| **token != Token::Symbol('='));
    engine.is_some_and(|engine| !engine.is_any(ENGINES_THAT_KEEP_ROWS))
}

impl Alteration {
    /// `clauses` is what follows the table's name.
    pub fn of(mut clauses: Tokens<'_>) -> Self {
        let mut alteration = Self { added: added_columns(clauses.clone()), ..Self::default() };
        let mut altered = Vec::new();
        while let Some(clause) = clauses.list_item() {
            let clause = after_any(&clause, &["NOWAIT"]);
            alteration.read(clause);
            if clause.first().is_some_and(|verb| verb.is("ALTER")) {
                altered.extend(names(&clause[1..]));
            }
        }
        // MariaDB fills a new column with the default that another clause gives it.
        alteration.changes_values |= alteration.added_empty.iter().any(|column| altered.contains(column));
        alteration
    }

    /// CREATE INDEX or DROP INDEX.
    pub fn of_index() -> Self {
        Self { may_change_key: true, ..Self::default() }
    }

    fn read(&mut self, clause: &[Token<'_>]) {
        const MOVING: &[&str] = &["DROP", "TRUNCATE", "EXCHANGE", "CONVERT", "DISCARD", "IMPORT"];
        self.moves_rows |= has_pair(clause, MOVING, &["PARTITION", "TABLESPACE", "TABLE"]);
        // REORGANIZE PARTITION cannot narrow a range, but it drops the rows whose value a new list lacks.
        self.moves_rows |= clause.iter().any(|token| token.is("INTO")) && !has_pair(clause, &["LESS"], &["THAN"]);
        let [verb, rest @ ..] = clause else { return };
        if verb.is_any(&["DROP", "RENAME", "CHANGE", "MODIFY"]) {
            self.redefined.extend(names(rest));
        }
        const NO_COLUMNS: &[&str] =
            &["INDEX", "KEY", "PRIMARY", "FOREIGN", "CONSTRAINT", "CHECK", "PARTITION", "TO", "AS"];
        if verb.is_any(&["DROP", "RENAME", "CHANGE"]) && !rest.first().is_some_and(|next| next.is_any(NO_COLUMNS)) {
            self.lost.extend(names(after_any(rest, &["COLUMN", "IF", "EXISTS"])).into_iter().take(1));
        }
        if verb.is("ADD") {
            self.read_addition(rest);
        } else if verb.is("DROP") {
            self.changes_values |= has_pair(clause, &["DROP"], &["PRIMARY", "SYSTEM"]);
            self.drops_foreign_key |= has_pair(clause, &["DROP"], &["FOREIGN", "CONSTRAINT"]);
            self.may_change_key = true;
        } else if verb.is_any(HARMLESS) {
            self.changes_values |= !verb.is("ALTER") && may_lose_rows_to_its_engine(clause);
        } else {
            self.changes_values |= !has_pair(clause, &["RENAME"], &["INDEX", "KEY"]);
        }
    }

    fn read_addition(&mut self, added: &[Token<'_>]) {
        const INDEXES: &[&str] = &["CONSTRAINT", "INDEX", "KEY", "UNIQUE", "FULLTEXT", "SPATIAL", "FOREIGN", "CHECK"];
        let Some(first) = added.first() else { return };
        if first.is("SYSTEM") || has_pair(added, &["PRIMARY"], &["KEY"]) {
            self.changes_values = true;
        } else if first.is_any(INDEXES) || first.is("PARTITION") {
            self.may_change_key |= added.iter().any(|token| token.is("UNIQUE"));
        } else {
            self.read_added_columns(after_any(added, &["COLUMN", "IF", "NOT", "EXISTS"]));
        }
    }

    fn read_added_columns(&mut self, columns: &[Token<'_>]) {
        let [first, definition @ ..] = columns else { return };
        let has = |keywords: &[&str]| definition.iter().any(|token| token.is_any(keywords));
        let has_default = definition.windows(2).any(|pair| pair[0].is("DEFAULT") && !pair[1].is("NULL"));
        // Some servers give a TIMESTAMP a value unasked.
        self.changes_values |= has(FILLING) || has_default || (has(&["TIMESTAMP"]) && !has(&["NULL"]));
        let is_list = *first == Token::Symbol('(');
        self.added_empty.extend(names(if is_list { definition } else { &columns[..1] }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(clauses: &str) -> Alteration {
        Alteration::of(Tokens::new(clauses, true))
    }

    #[test]
    fn clauses_that_can_change_a_value_are_told_from_those_that_cannot() {
        for clauses in [
            "ADD c INT DEFAULT 5",
            "ADD COLUMN c INT NOT NULL",
            "ADD (a INT, b INT AS (a + 1))",
            "ADD c TIMESTAMP",
            "ADD c INT, ALTER C SET DEFAULT 4",
            "ADD INDEX (a), MODIFY a DECIMAL(4,1)",
            "CHANGE a b INT",
            "RENAME COLUMN a TO b",
            "CONVERT TO CHARACTER SET ascii",
            "DROP PRIMARY KEY",
            "ADD CONSTRAINT pk PRIMARY KEY (a)",
            "COMMENT 'x' ENGINE = BLACKHOLE",
            "SOMETHING NEW",
        ] {
            assert!(of(clauses).changes_values, "{clauses}");
        }
        for clauses in [
            "ADD c INT, ALGORITHM = INSTANT",
            "ADD COLUMN IF NOT EXISTS c TIMESTAMP NULL DEFAULT NULL COMMENT 'NOT' AFTER a",
            "ADD INDEX i (a), ADD CONSTRAINT f FOREIGN KEY (a) REFERENCES p (id) ON DELETE CASCADE",
            "DROP INDEX i, DROP c, RENAME KEY a TO b",
            "ALTER engine SET DEFAULT 1",
            "ENGINE = InnoDB, AUTO_INCREMENT = 7",
            "PARTITION BY HASH (a) PARTITIONS 4",
        ] {
            assert!(!of(clauses).changes_values, "{clauses}");
        }
    }

    #[test]
    fn columns_are_lost_by_their_old_names() {
        let clauses =
            "DROP COLUMN IF EXISTS A, DROP INDEX i, CHANGE b c INT, RENAME COLUMN d TO e, MODIFY f INT, DROP `key`";
        assert_eq!(of(clauses).lost, ["a", "b", "d", "key"]);
    }

    #[test]
    fn reorganizing_can_drop_rows_from_a_list_but_not_from_a_range() {
        assert!(of("REORGANIZE PARTITION a, b INTO (PARTITION a VALUES IN (1, 3))").moves_rows);
        assert!(!of("REORGANIZE PARTITION a INTO (PARTITION a VALUES LESS THAN (9))").moves_rows);
    }

    #[test]
    fn only_a_unique_index_or_a_drop_may_change_the_key() {
        let may_change =
            ["ADD UNIQUE (a)", "DROP INDEX i", "DROP c", "ADD INDEX (a)"].map(|text| of(text).may_change_key);
        assert_eq!(may_change, [true, true, true, false]);
    }
}
