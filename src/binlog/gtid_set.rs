//! The transactions that have been seen: MySQL's GTID sets, and MariaDB's one GTID per domain.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::gtid::{MariaGtid, Origin, read_tag};
use super::{Cursor, Event, EventType, Flavor, Gtid, Parsed};

const FEW_ORIGINS: usize = 4;

/// First and last number, both included.
type Interval = (u64, u64);

/// One server fills only one of the two maps; the empty set belongs to both.
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct GtidSet {
    /// In order, each with sorted intervals that neither overlap nor touch. They are few, and looked up for each transaction.
    origins: Vec<(Origin, Vec<Interval>)>,
    domains: BTreeMap<u32, MariaGtid>,
}

impl GtidSet {
    /// Reads the event at the head of a file that lists what earlier files held.
    pub fn parse_event(event: &Event<'_>) -> Parsed<Self> {
        let mut cursor = Cursor::new(event.body);
        let mut set = Self::default();
        if event.header.kind == EventType::MARIADB_GTID_LIST {
            // Each domain's latest GTID comes last.
            for _ in 0..cursor.u32()? & 0x0fff_ffff {
                let gtid = MariaGtid { domain: cursor.u32()?, server: cursor.u32()?, sequence: cursor.u64()? };
                set.add(&Gtid::MariaDb(gtid));
            }
            return Ok(set);
        }
        let count = cursor.u64()?;
        let is_tagged = count >> 56 == 1;
        for _ in 0..if is_tagged { count << 8 >> 16 } else { count } {
            let uuid = cursor.array()?;
            let origin = Origin { uuid, tag: if is_tagged { read_tag(&mut cursor)? } else { None } };
            for _ in 0..cursor.u64()? {
                set.add_interval(&origin, (cursor.u64()?, cursor.u64()?.saturating_sub(1)));
            }
        }
        Ok(set)
    }

    #[inline]
    pub fn add(&mut self, gtid: &Gtid) {
        match gtid {
            Gtid::MySql(origin, number) => self.add_interval(origin, (*number, *number)),
            Gtid::MariaDb(gtid) => drop(self.domains.insert(gtid.domain, *gtid)),
        }
    }

    /// Adds the MySQL transactions of `other`.
    pub fn extend(&mut self, other: &Self) {
        for (origin, intervals) in other.origins() {
            for &interval in intervals {
                self.add_interval(origin, interval);
            }
        }
    }

    #[inline(always)]
    fn find(&self, origin: &Origin) -> Result<usize, usize> {
        // Most servers have known few origins, and among few a scan is several times as quick.
        let early = self.origins.iter().take(FEW_ORIGINS).position(|(known, _)| known == origin);
        early.map_or_else(|| self.search(origin), Ok)
    }

    #[inline(never)]
    fn search(&self, origin: &Origin) -> Result<usize, usize> {
        self.origins.binary_search_by(|(known, _)| known.cmp(origin))
    }

    #[inline(always)]
    fn add_interval(&mut self, origin: &Origin, (first, last): Interval) {
        if first > last {
            return;
        }
        let newest = self.find(origin).ok().and_then(|index| self.origins[index].1.last_mut());
        match newest.filter(|newest| newest.1.checked_add(1) == Some(first)) {
            Some(newest) => newest.1 = last,
            None => self.merge_interval(origin, (first, last)),
        }
    }

    #[inline(never)]
    fn merge_interval(&mut self, origin: &Origin, (first, last): Interval) {
        let intervals = match self.search(origin) {
            Ok(index) => &mut self.origins[index].1,
            Err(index) => return self.origins.insert(index, (origin.clone(), vec![(first, last)])),
        };
        let from = intervals.partition_point(|held| held.1.saturating_add(1) < first);
        let to = intervals.partition_point(|held| held.0 <= last.saturating_add(1));
        let merged = intervals[from..to].iter().fold((first, last), |a, b| (a.0.min(b.0), a.1.max(b.1)));
        intervals.splice(from..to, [merged]);
    }

    fn holds_interval(&self, origin: &Origin, (first, last): Interval) -> bool {
        self.find(origin).is_ok_and(|index| self.origins[index].1.iter().any(|held| held.0 <= first && last <= held.1))
    }

    pub fn contains(&self, gtid: &Gtid) -> bool {
        match gtid {
            Gtid::MySql(origin, number) => self.holds_interval(origin, (*number, *number)),
            Gtid::MariaDb(gtid) => self.domains.get(&gtid.domain).is_some_and(|held| held.sequence >= gtid.sequence),
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        other.origins().all(|(origin, intervals)| intervals.iter().all(|&i| self.holds_interval(origin, i)))
            && other.domains.values().all(|&gtid| self.contains(&Gtid::MariaDb(gtid)))
    }

    /// Whether every MariaDB domain of `other` occurs here.
    pub fn has_domains_of(&self, other: &Self) -> bool {
        other.domains.keys().all(|domain| self.domains.contains_key(domain))
    }

    /// Forgets the MariaDB domains that `other` lacks.
    pub fn keep_domains_of(&mut self, other: &Self) {
        self.domains.retain(|domain, _| other.domains.contains_key(domain));
    }

    /// The MariaDB domains that `other` lacks.
    pub fn domains_beyond(&self, other: &Self) -> Self {
        let mut domains = self.domains.clone();
        domains.retain(|domain, _| !other.domains.contains_key(domain));
        Self { domains, ..Self::default() }
    }

    /// Forgets the MariaDB domains that stand where `ended` has them.
    pub fn forget_domains(&mut self, ended: &Self) {
        self.domains.retain(|domain, gtid| ended.domains.get(domain) != Some(gtid));
    }

    pub fn origins(&self) -> impl Iterator<Item = (&Origin, &[Interval])> {
        self.origins.iter().map(|(origin, intervals)| (origin, intervals.as_slice()))
    }

    pub fn suits(&self, flavor: Flavor) -> bool {
        if flavor == Flavor::MySql { self.domains.is_empty() } else { self.origins.is_empty() }
    }

    /// `uuid:1-5:7:tag:1-3`
    fn add_mysql_text(&mut self, text: &str) -> Option<()> {
        let (uuid, parts) = text.split_once(':')?;
        let mut origin = Origin::default();
        hex::decode_to_slice(uuid.replace('-', ""), &mut origin.uuid).ok()?;
        for part in parts.split(':') {
            if part.starts_with(|c: char| c.is_ascii_digit()) {
                let (first, last) = part.split_once('-').unwrap_or((part, part));
                let interval: Interval = (first.parse().ok()?, last.parse().ok()?);
                if interval.0 < 1 || interval.0 > interval.1 {
                    return None;
                }
                self.add_interval(&origin, interval);
            } else if !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
                origin.tag = Some(part.to_ascii_lowercase());
            } else {
                return None;
            }
        }
        Some(())
    }
}

impl FromStr for GtidSet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut set = Self::default();
        for entry in text.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
            match entry.parse() {
                Ok(gtid) => set.add(&Gtid::MariaDb(gtid)),
                Err(()) => set.add_mysql_text(entry).ok_or_else(|| format!("`{entry}` is not a GTID position"))?,
            }
        }
        Ok(set)
    }
}

impl fmt::Display for GtidSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut separator = "";
        for (origin, intervals) in self.origins() {
            write!(f, "{}{origin}", std::mem::replace(&mut separator, ","))?;
            for (first, last) in intervals {
                if first == last { write!(f, ":{first}") } else { write!(f, ":{first}-{last}") }?;
            }
        }
        for gtid in self.domains.values() {
            write!(f, "{separator}{gtid}")?;
            separator = ",";
        }
        Ok(())
    }
}

impl TryFrom<String> for GtidSet {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<GtidSet> for String {
    fn from(set: GtidSet) -> Self {
        set.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "3e11fa47-71ca-11e1-9e33-c80aa9429562";

    fn set(intervals: &str) -> GtidSet {
        format!("{UUID}:{intervals}").parse().unwrap()
    }

    #[test]
    fn intervals_that_touch_are_merged_and_tags_stay_apart() {
        assert_eq!(set("7:1-3:5:4:Blue:2:9").to_string(), format!("{UUID}:1-5:7,{UUID}:blue:2:9"));
    }

    #[test]
    fn a_set_with_a_gap_does_not_cover_the_gap() {
        assert!(set("1-9").covers(&set("1-3:5-9")));
        assert!(!set("1-3:5-9").covers(&set("1-9")));
        assert!(!set("1-9").covers(&set("tag:1")));
    }

    #[test]
    fn each_of_many_origins_is_found_and_extended() {
        let origins = || (0..3 * FEW_ORIGINS as u8).map(|byte| Origin { uuid: [byte; 16], tag: None });
        let mut set = GtidSet::default();
        for number in [1, 2, 5, 3] {
            for origin in origins().rev() {
                let gtid = Gtid::MySql(origin, number);
                assert!(!set.contains(&gtid));
                set.add(&gtid);
                assert!(set.contains(&gtid));
            }
        }
        assert_eq!(set.to_string(), origins().map(|origin| format!("{origin}:1-3:5")).collect::<Vec<_>>().join(","));
    }

    #[test]
    fn mariadb_keeps_the_latest_gtid_of_each_domain() {
        assert_eq!("2-1-7, 0-1-5,0-3-6".parse::<GtidSet>().unwrap().to_string(), "0-3-6,2-1-7");
    }
}
