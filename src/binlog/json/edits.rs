//! Partial updates: edits by path, applied to the old document to give the whole new one.

use std::borrow::Cow;

use super::node::Node;
use super::text::{OpaqueStrings, Spelling, check_bounds, write_members, write_node};
use super::{MAX_DEPTH, output_limit};
use crate::binlog::{Cursor, Malformed, Parsed, malformed};

type Member<'a> = (Cow<'a, [u8]>, Tree<'a>);

/// A document that is opened up only along the edited paths.
enum Tree<'a> {
    Untouched(Node<'a>),
    Opened { is_object: bool, members: Vec<Member<'a>> },
}

enum Leg {
    Key(Vec<u8>),
    Index(usize),
    FromLast(usize),
}

enum Edit<'a> {
    Replace(Tree<'a>),
    Insert(Tree<'a>),
    Remove,
}

fn mismatch() -> Malformed {
    malformed("a partial JSON update does not fit the old document")
}

pub fn write_edited(document: &[u8], edits: &[u8], out: &mut Vec<u8>) -> Parsed<()> {
    let mut tree = Tree::Untouched(Node::root(document));
    // A member takes at least three bytes, so this stops containers that overlap.
    let mut members_left = document.len() + edits.len();
    let mut cursor = Cursor::new(edits);
    while !cursor.is_empty() {
        let operation = cursor.u8()?;
        let path = parse_path(cursor.packed_bytes()?).ok_or_else(|| malformed("a JSON path is not valid"))?;
        let mut value = || cursor.packed_bytes().map(|value| Tree::Untouched(Node::root(value)));
        let edit = match operation {
            0 => Edit::Replace(value()?),
            1 => Edit::Insert(value()?),
            2 => Edit::Remove,
            other => return Err(malformed(format!("JSON edit {other} is unknown"))),
        };
        tree.apply(&path, edit, &mut members_left)?;
    }
    let limit = output_limit(out, document.len() + edits.len());
    tree.write(0, limit, out)
}

impl<'a> Tree<'a> {
    fn open(&mut self, members_left: &mut usize) -> Parsed<(bool, &mut Vec<Member<'a>>)> {
        if let Self::Untouched(node) = *self {
            let container = node.container()?.ok_or_else(mismatch)?;
            *members_left = members_left.checked_sub(container.count).ok_or_else(mismatch)?;
            let is_object = container.is_object;
            let members = container.map(|member| member.map(|(key, node)| (key.into(), Self::Untouched(node))));
            *self = Self::Opened { is_object, members: members.collect::<Parsed<_>>()? };
        }
        match self {
            Self::Opened { is_object, members } => Ok((*is_object, members)),
            Self::Untouched(_) => Err(mismatch()),
        }
    }

    fn apply(&mut self, path: &[Leg], edit: Edit<'a>, members_left: &mut usize) -> Parsed<()> {
        let Some((leg, deeper)) = path.split_first() else {
            let Edit::Replace(value) = edit else { return Err(mismatch()) };
            *self = value;
            return Ok(());
        };
        let (is_object, members) = self.open(members_left)?;
        let within = |index: usize| if index < members.len() { Ok(index) } else { Err(members.len()) };
        let place = match (leg, is_object) {
            // Objects keep their keys ordered by length, then by bytes.
            (Leg::Key(key), true) => members.binary_search_by(|(k, _)| (k.len(), &**k).cmp(&(key.len(), key))),
            (&Leg::Index(index), false) => within(index),
            (&Leg::FromLast(back), false) => members.len().checked_sub(back.saturating_add(1)).ok_or(0),
            _ => return Err(mismatch()),
        };
        match (edit, place, leg) {
            (Edit::Insert(value), Err(at), Leg::Key(key)) if deeper.is_empty() => {
                members.insert(at, (key.clone().into(), value));
            }
            (Edit::Insert(value), Ok(at) | Err(at), _) if deeper.is_empty() && !is_object => {
                members.insert(at, (Cow::default(), value));
            }
            (Edit::Remove, Ok(at), _) if deeper.is_empty() => drop(members.remove(at)),
            (edit, Ok(at), _) => members[at].1.apply(deeper, edit, members_left)?,
            (_, Err(_), _) => return Err(mismatch()),
        }
        Ok(())
    }

    fn write(&self, depth: usize, limit: usize, out: &mut Vec<u8>) -> Parsed<()> {
        check_bounds(depth, limit, out)?;
        let spelling = Spelling::of_server(OpaqueStrings::AsText);
        match self {
            Self::Untouched(node) => write_node(*node, spelling, depth, limit, out),
            Self::Opened { is_object, members } => {
                let members = members.iter().map(|(key, value)| Ok((key, value)));
                write_members(*is_object, spelling, members, out, |value, out| value.write(depth + 1, limit, out))
            }
        }
    }
}

/// `$`, then `.key`, `."quoted key"`, `[3]`, `[last]` or `[last-1]`.
fn parse_path(path: &[u8]) -> Option<Vec<Leg>> {
    let mut rest = str::from_utf8(path).ok()?.strip_prefix('$')?;
    let mut legs = Vec::new();
    while !rest.is_empty() && legs.len() < MAX_DEPTH {
        let (leg, length) = if let Some(inside) = rest.strip_prefix('[') {
            let index = inside.split_once(']')?.0;
            let leg = match index.strip_prefix("last") {
                Some("") => Leg::FromLast(0),
                Some(back) => Leg::FromLast(back.strip_prefix('-')?.parse().ok()?),
                None => Leg::Index(index.parse().ok()?),
            };
            (leg, index.len() + 2)
        } else if rest.starts_with(".\"") {
            let mut strings = serde_json::Deserializer::from_str(&rest[1..]).into_iter::<String>();
            (Leg::Key(strings.next()?.ok()?.into()), 1 + strings.byte_offset())
        } else {
            let key = rest.strip_prefix('.')?.split(['.', '[']).next()?;
            (Leg::Key(key.into()), 1 + key.len())
        };
        legs.push(leg);
        rest = &rest[length..];
    }
    rest.is_empty().then_some(legs)
}
