//! Single values as people write them. Each is read as text and has its variables filled in before it is
//! parsed, so quotes never matter and no secret is ever read as YAML.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::str::FromStr;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::{self, Deserialize, Deserializer, Error, IntoDeserializer};

/// A value that logs and errors cannot print by accident.
#[derive(Clone, PartialEq, Eq, Default)]
pub struct Secret<T = String>(pub T);

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl FromStr for Secret {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(text.to_owned()))
    }
}

fn look_up(reference: &str) -> Result<String, String> {
    let without_newline = |text: String| text.trim_end_matches(['\r', '\n']).to_owned();
    if let Some(path) = reference.strip_prefix("file:") {
        return super::read_text(path.as_ref()).map(without_newline).map_err(|error| error.summary());
    }
    let (name, fallback) = reference.split_once(":-").map_or((reference, None), |(name, text)| (name, Some(text)));
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
        return Err("`${` must begin a variable's name or `file:`; write `$${` for the characters themselves".into());
    }
    let value = std::env::var(name).ok().filter(|value| !value.is_empty() || fallback.is_none());
    value.map(without_newline).or(fallback.map(str::to_owned)).ok_or_else(|| format!("the variable {name} is not set"))
}

/// In a URL, what fills in the user and password is escaped, so that it may hold any character.
pub fn expand(template: &str, is_url: bool) -> Result<String, String> {
    expand_with(template, is_url, look_up)
}

/// For a template that has been expanded before. `None` if a file is being replaced, and so is missing or empty, or
/// is a pipe, which can be read only once.
pub fn expand_again(template: &str, is_url: bool) -> Option<String> {
    let look_up_again = |reference: &str| match reference.strip_prefix("file:") {
        Some(path) if !Path::new(path).is_file() => Err(String::new()),
        Some(_) => look_up(reference).ok().filter(|value| !value.is_empty()).ok_or_else(String::new),
        None => look_up(reference),
    };
    expand_with(template, is_url, look_up_again).ok()
}

fn expand_with(
    template: &str,
    is_url: bool,
    look_up: impl Fn(&str) -> Result<String, String>,
) -> Result<String, String> {
    let mut expanded = String::new();
    let mut rest = template;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (reference, after) =
            after.split_once('}').ok_or("a `${` has no `}`; write `$${` for the characters themselves")?;
        let value = look_up(reference)?;
        expanded.push_str(before);
        if is_url && expanded.contains("://") && after.contains('@') {
            expanded.extend(utf8_percent_encode(&value, NON_ALPHANUMERIC));
        } else {
            expanded.push_str(&value);
        }
        rest = after;
    }
    Ok(expanded + rest)
}

pub fn converted<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    is_url: bool,
    convert: impl FnOnce(String) -> Result<T, String>,
) -> Result<T, D::Error> {
    from_template(deserializer, |template| expand(template, is_url).and_then(convert))
}

/// Converts inside the deserializer's own call, so that an error gets the value's line.
pub fn from_template<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    convert: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    struct Converter<F>(F);
    impl<T, F: FnOnce(&str) -> Result<T, String>> de::Visitor<'_> for Converter<F> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a single value")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
            self.0(text).map_err(E::custom)
        }
    }
    deserializer.deserialize_string(Converter(convert))
}

fn parse<T: FromStr<Err: fmt::Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(deserializer: D) -> Result<T, D::Error> {
    converted(deserializer, false, |text| parse(&text))
}

struct Parsed<T>(T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer).map(Self)
    }
}

pub fn optional<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::<Parsed<T>>::deserialize(deserializer)?.map(|parsed| parsed.0))
}

struct Positive(u32);

impl FromStr for Positive {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().parse().ok().filter(|&number| number > 0);
        number.map(Self).ok_or_else(|| format!("`{text}` is not a whole number from 1 to {}", u32::MAX))
    }
}

pub fn positive<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    parsed(deserializer).map(|Positive(number)| number)
}

pub fn optional_positive<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u32>, D::Error> {
    Ok(optional(deserializer)?.map(|Positive(number)| number))
}

fn parse_switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(format!("`{text}` is neither true nor false")),
    }
}

pub fn switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    converted(deserializer, false, |text| parse_switch(&text))
}

pub fn some_switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    switch(deserializer).map(Some)
}

/// `true` for a section with all its defaults, the section itself, or `false` for none. The outer `Some` tells that
/// the key is there.
pub fn switched_section<'de, D, T>(deserializer: D) -> Result<Option<Option<T>>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de> + Default,
{
    struct Section<T>(std::marker::PhantomData<T>);
    impl<'de, T: Deserialize<'de> + Default> de::Visitor<'de> for Section<T> {
        type Value = Option<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("true, false or a section of settings")
        }

        fn visit_bool<E: Error>(self, is_on: bool) -> Result<Option<T>, E> {
            Ok(is_on.then(T::default))
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Option<T>, E> {
            self.visit_bool(expand(text, false).and_then(|text| parse_switch(&text)).map_err(E::custom)?)
        }

        fn visit_map<A: de::MapAccess<'de>>(self, section: A) -> Result<Option<T>, A::Error> {
            T::deserialize(de::value::MapAccessDeserializer::new(section)).map(Some)
        }
    }
    deserializer.deserialize_any(Section(std::marker::PhantomData)).map(Some)
}

/// One of an enum's names, in either case and with `_` for `-`.
pub fn choice<'de, D: Deserializer<'de>, T: de::DeserializeOwned>(deserializer: D) -> Result<T, D::Error> {
    converted(deserializer, false, |text| {
        let name = text.trim().to_ascii_lowercase().replace('_', "-");
        T::deserialize(name.into_deserializer())
            .map_err(|error: de::value::Error| error.to_string().replace("variant", "choice"))
    })
}

#[derive(serde::Deserialize)]
#[serde(transparent, bound = "T: de::DeserializeOwned")]
struct Chosen<T>(#[serde(deserialize_with = "choice")] T);

pub fn optional_choice<'de, D: Deserializer<'de>, T: de::DeserializeOwned>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::<Chosen<T>>::deserialize(deserializer)?.map(|chosen| chosen.0))
}

pub fn choices<'de, D: Deserializer<'de>, T: de::DeserializeOwned>(
    deserializer: D,
) -> Result<BTreeMap<String, T>, D::Error> {
    let choices = Option::<BTreeMap<String, Chosen<T>>>::deserialize(deserializer)?.unwrap_or_default();
    Ok(choices.into_iter().map(|(name, chosen)| (name, chosen.0)).collect())
}

/// A list, or one string of items between commas.
pub fn several<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    struct Items<T>(std::marker::PhantomData<T>);
    impl<'de, T: FromStr<Err: fmt::Display>> de::Visitor<'de> for Items<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list, or a string of items between commas")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
            let text = expand(text, false).map_err(E::custom)?;
            // A regular expression may hold commas of its own.
            let items =
                text.split(|c| c == ',' && !text.starts_with('/')).map(str::trim).filter(|item| !item.is_empty());
            items.map(|item| parse(item).map_err(E::custom)).collect()
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Vec<T>, A::Error> {
            std::iter::from_fn(|| list.next_element().transpose()).map(|item| item.map(|Parsed(item)| item)).collect()
        }

        fn visit_unit<E: Error>(self) -> Result<Vec<T>, E> {
            Ok(Vec::new())
        }
    }
    deserializer.deserialize_any(Items(std::marker::PhantomData))
}

/// Settings that are passed on to Kafka, where any of them may be a secret.
pub fn properties<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, Secret>, D::Error> {
    let properties = Option::<BTreeMap<String, Parsed<Secret>>>::deserialize(deserializer)?.unwrap_or_default();
    Ok(properties.into_iter().map(|(name, value)| (name, value.0)).collect())
}

/// `host:port`, or a port alone for all interfaces.
pub fn listen_address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SocketAddr>, D::Error> {
    let Some(text) = optional::<D, String>(deserializer)? else { return Ok(None) };
    let address = match text.trim_start_matches(':').parse::<u16>() {
        Ok(port) => Some(SocketAddr::from(([0, 0, 0, 0], port))),
        Err(_) => text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next()),
    };
    address.map(Some).ok_or_else(|| Error::custom(format!("`{text}` is not an address like 0.0.0.0:9090")))
}
