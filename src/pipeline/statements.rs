//! What a logged statement means for the topics: truncates, tables in doubt, and rows that the log lacks.

use super::gone;
use crate::avro::Origin;
use crate::binlog::statement::{AddedColumn, Alteration, Statement};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::maps::{TableMaps, incomplete};
use crate::sink::{AddedDefault, Cause, Checkpoint};
use crate::table::TableName;

#[derive(Debug, PartialEq)]
pub enum Effect {
    Truncate(TableName),
    /// The table's rows may have changed, and the reason.
    Doubt(TableName, Cause, String),
    /// A warning that rows have come or gone without a record.
    Unlogged(String),
}

/// Works out one statement's effects, and notes in the checkpoint what later ones need to know.
pub struct Interpreter<'a> {
    config: &'a Config,
    maps: &'a mut TableMaps,
    checkpoint: &'a mut Checkpoint,
    effects: Vec<Effect>,
}

pub fn captured_tables<'s>(statement: &'s Statement, config: &Config) -> Vec<&'s TableName> {
    let filter = config.source.filter();
    statement.tables().into_iter().filter(|table| filter.captures(table)).collect()
}

pub fn write_without_rows(captured: &[&TableName], origin: &Origin<'_>) -> Error {
    let names = captured.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
    let (who, pattern) = if names.is_empty() { ("an unknown table", "'*.*'") } else { (&*names, &*names) };
    let what =
        format!("{who} at {}:{} was changed by a statement whose rows are not in the log", origin.file, origin.offset);
    let error = incomplete(what, origin.flavor, ("binlog_format", "ROW"), pattern);
    // pt-table-checksum sets the format itself, whatever the server's is.
    if captured.iter().any(|table| table.table == "checksums") {
        return error
            .fix(format!("if it is a checksum tool's own table, add {names} to source.exclude; nothing is lost"));
    }
    error
}

impl<'a> Interpreter<'a> {
    pub fn new(config: &'a Config, maps: &'a mut TableMaps, checkpoint: &'a mut Checkpoint) -> Self {
        Self { config, maps, checkpoint, effects: Vec::new() }
    }

    /// `tables` are those of the statement's that are to be dealt with.
    pub fn effects(mut self, statement: &Statement, tables: &[&TableName]) -> Result<Vec<Effect>> {
        if let Statement::DropDatabase(database) = statement {
            self.drop_database(database)?;
        }
        if let Statement::Rename(pairs) = statement {
            for (old, new) in pairs {
                self.rename(old, new, tables)?;
            }
        }
        for &table in tables {
            match statement {
                Statement::Truncate(_) => self.effects.push(Effect::Truncate(table.clone())),
                Statement::Create { replaces, .. } => self.create(table, *replaces)?,
                Statement::Drop(_) => self.drop_table(table)?,
                Statement::Alter { alteration, .. } => self.alter(table, alteration)?,
                _ => {}
            }
        }
        Ok(self.effects)
    }

    fn warn(&mut self, what: String) {
        self.effects.push(Effect::Unlogged(what));
    }

    fn create(&mut self, table: &TableName, replaces: bool) -> Result<()> {
        self.checkpoint.forget_defaults(table, |_| true);
        let was_dropped = self.checkpoint.forget_dropped(&gone::table(self.config, table));
        let may_have_gone =
            self.config.shares_topic(table) && self.checkpoint.was_dropped(&gone::database(&table.database));
        if was_dropped || ((replaces || may_have_gone) && self.maps.has_topic(table)?) {
            self.effects.push(Effect::Truncate(table.clone()));
        }
        Ok(())
    }

    /// Returns whether the table has a topic.
    fn forget_table(&mut self, table: &TableName) -> Result<bool> {
        self.checkpoint.forget_defaults(table, |_| true);
        if self.checkpoint.states().suspect(table).is_some() {
            self.checkpoint.change_states(|states| states.clear(table));
        }
        let has_topic = self.maps.owns_topic(table)?;
        if has_topic {
            self.remember_dropped(gone::table(self.config, table));
        }
        Ok(has_topic)
    }

    /// The topic is emptied only once the name is used again, since a drop is often the last step of a migration,
    /// after which consumers still want the rows.
    fn drop_table(&mut self, table: &TableName) -> Result<()> {
        if self.forget_table(table)? {
            self.warn(format!("{table} was dropped; its topic keeps its rows until the name is used again"));
        }
        Ok(())
    }

    fn drop_database(&mut self, database: &str) -> Result<()> {
        let topics = self.maps.topics_in(database)?;
        let may_have_shards = self.config.has_shared_topics() && self.config.source.filter().may_capture_in(database);
        if !topics.is_empty() || may_have_shards {
            self.warn(format!("the database {database} was dropped; its topics keep their rows"));
        }
        for topic in topics {
            self.remember_dropped(topic);
        }
        if may_have_shards {
            self.remember_dropped(gone::database(database));
        }
        let suspects = self.checkpoint.states().suspects().iter().map(|suspect| suspect.table.clone());
        for table in suspects.filter(|table| table.database == database).collect::<Vec<_>>() {
            self.checkpoint.change_states(|states| states.clear(&table));
        }
        Ok(())
    }

    fn rename(&mut self, old: &TableName, new: &TableName, tables: &[&TableName]) -> Result<()> {
        if tables.contains(&old) {
            self.forget_table(old)?;
            // One statement can move a table through several names.
            self.effects.retain(|effect| !matches!(effect, Effect::Doubt(table, ..) if table == old));
        }
        if tables.contains(&new) {
            self.checkpoint.forget_defaults(new, |_| true);
            self.checkpoint.forget_dropped(&gone::table(self.config, new));
            self.warn(format!("{old} became {new}, whose rows are not in the log"));
            self.effects.push(Effect::Doubt(new.clone(), Cause::Rename, format!("{old} was renamed to it")));
        }
        Ok(())
    }

    fn alter(&mut self, table: &TableName, alteration: &Alteration) -> Result<()> {
        if alteration.moves_rows {
            self.warn(format!("rows entered or left {table} without being logged, as with a partition"));
        }
        if self.config.shares_topic(table) {
            for column in &alteration.lost {
                self.remember_dropped(gone::column(self.config, table, column));
            }
        }
        let reason = match self.doubt_after(table, alteration) {
            Err(error) if !error.kind().is_transient() => Some("an ALTER may have changed its rows"),
            reason => reason?,
        };
        self.effects.extend(reason.map(|reason| Effect::Doubt(table.clone(), Cause::Alter, reason.into())));
        self.checkpoint.forget_defaults(table, |column| alteration.redefined.contains(&column.to_lowercase()));
        for column in alteration.added.iter().filter(|column| !self.config.records.hides(table, &column.name)) {
            let AddedColumn { name: column, default } = column.clone();
            self.checkpoint.remember_default(AddedDefault { table: table.clone(), column, default });
        }
        Ok(())
    }

    fn doubt_after(&mut self, table: &TableName, alteration: &Alteration) -> Result<Option<&'static str>> {
        let Alteration { moves_rows, changes_values, may_change_key, added_empty, .. } = alteration;
        if *moves_rows {
            return Ok(Some("an ALTER added or removed rows"));
        }
        let may_matter = *changes_values || *may_change_key || !added_empty.is_empty();
        // Without a topic, no consumer holds a row that could have changed.
        if !may_matter || !self.maps.has_topic(table)? {
            return Ok(None);
        }
        Ok(if *changes_values {
            Some("an ALTER may have filled or converted its values")
        } else if *may_change_key && self.maps.has_new_key(table)? {
            Some("an ALTER changed its key")
        } else if !added_empty.is_empty() && self.has_published_column(table, added_empty)? {
            Some("an ALTER added a column under a name that older records have")
        } else {
            None
        })
    }

    fn has_published_column(&self, table: &TableName, columns: &[String]) -> Result<bool> {
        if self.config.shares_topic(table) {
            return Ok(columns
                .iter()
                .any(|column| self.checkpoint.was_dropped(&gone::column(self.config, table, column))));
        }
        self.maps.has_published_column(table, columns)
    }

    fn remember_dropped(&mut self, topic: String) {
        if let Some(topic) = self.checkpoint.remember_dropped(topic) {
            tracing::warn!("too many tables have been dropped: {topic} will keep its rows if its table is made again");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Bookmark;
    use crate::testing::{ORIGIN, Planning, config_with, table};

    /// Of the last statement, after `shop.t` has been published.
    fn effects(settings: &str, statements: &[&str]) -> (Result<Vec<Effect>>, Checkpoint) {
        let mut planning = Planning::new(settings);
        planning.plan(&table(&[("id", "int")])).unwrap();
        let mut checkpoint = Checkpoint::at(Bookmark::default());
        let mut effects = Ok(Vec::new());
        for text in statements {
            let statement = Statement::recognise(text, "shop", true);
            let interpreter = Interpreter::new(&planning.config, &mut planning.maps, &mut checkpoint);
            effects = interpreter.effects(&statement, &captured_tables(&statement, &planning.config));
        }
        (effects, checkpoint)
    }

    fn truncates(statements: &[&str]) -> bool {
        effects("", statements).0.unwrap().contains(&Effect::Truncate(TableName::new("shop", "t")))
    }

    #[test]
    fn a_topic_is_emptied_when_its_name_is_used_again() {
        const CREATE: &str = "CREATE TABLE t (id INT)";
        for removal in ["DROP TABLE t", "DROP DATABASE shop", "RENAME TABLE t TO other.t"] {
            assert!(!truncates(&[removal]), "{removal}");
            assert!(truncates(&[removal, CREATE]), "{removal}");
            assert!(!truncates(&[removal, CREATE, CREATE]), "{removal}");
        }
        assert!(truncates(&["CREATE OR REPLACE TABLE t (id INT)"]));
        assert!(truncates(&["TRUNCATE t"]));
    }

    #[test]
    fn a_table_that_is_swapped_in_keeps_its_topic() {
        assert!(!truncates(&["RENAME TABLE t TO old, new TO t", "CREATE TABLE IF NOT EXISTS t (id INT)"]));
    }

    #[test]
    fn a_table_without_a_topic_goes_in_silence() {
        assert_eq!(effects("", &["DROP TABLE u"]).0.unwrap(), []);
        assert_eq!(effects("", &["DROP DATABASE sho"]).0.unwrap(), []);
    }

    #[test]
    fn only_what_can_change_published_rows_puts_a_table_in_doubt() {
        let doubted = |text| {
            let doubt = |effect| if let Effect::Doubt(table, ..) = effect { Some(table.table) } else { None };
            effects("", &[text]).0.unwrap().into_iter().filter_map(doubt).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(doubted("ALTER TABLE t ADD c INT DEFAULT 1"), "t");
        assert_eq!(doubted("ALTER TABLE t ADD c INT, ADD INDEX (c)"), "");
        assert_eq!(doubted("ALTER TABLE t ADD ID INT"), "t", "older records have that column");
        assert_eq!(doubted("ALTER TABLE unpublished ADD c INT DEFAULT 1"), "");
        assert_eq!(doubted("ALTER TABLE t EXCHANGE PARTITION p WITH TABLE u"), "t u");
        assert_eq!(doubted("RENAME TABLE t TO between, u TO t, between TO u"), "t u");
    }

    #[test]
    fn dropping_a_table_of_the_same_name_elsewhere_leaves_the_topic_alone() {
        let mut planning = Planning::of(config_with("topics: {template: '{table}'}", "", ""));
        planning.plan(&table(&[("id", "int")])).unwrap();
        let mut checkpoint = Checkpoint::at(Bookmark::default());
        let other = TableName::new("other", "t");
        let interpreter = Interpreter::new(&planning.config, &mut planning.maps, &mut checkpoint);
        assert_eq!(interpreter.effects(&Statement::Drop(vec![other.clone()]), &[&other]).unwrap(), []);
        assert!(!checkpoint.forget_dropped("t"));
    }

    #[test]
    fn a_write_without_rows_names_its_table_and_place() {
        let refusal = write_without_rows(&[&TableName::new("shop", "t")], &ORIGIN).summary();
        assert!(refusal.starts_with("shop.t at binlog.000001:4 was changed by a statement"), "{refusal}");
    }

    #[test]
    fn the_default_of_a_hidden_column_stays_out_of_the_checkpoint() {
        let hiding = "records: {columns: [{match: '*.secret', exclude: true}]}";
        let (_, checkpoint) =
            effects(hiding, &["ALTER TABLE t ADD secret INT NOT NULL DEFAULT 1, ADD n INT NOT NULL DEFAULT 2"]);
        assert_eq!(checkpoint.added_defaults().iter().map(|added| &*added.column).collect::<Vec<_>>(), ["n"]);
    }
}
