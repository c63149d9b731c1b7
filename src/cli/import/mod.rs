mod converters;
mod filters;
mod input;
mod kafka;
mod offsets;
mod properties;
mod settings;
mod transforms;
mod translate;
mod version;

use std::fmt::Write;
use std::path::PathBuf;

use serde_json::Value as Json;

use super::output;
use crate::error::Result;
use converters::{Worker, WorkerConverter};
use version::Version;

/// Print the configuration that goes on where a Debezium connector stopped
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast import-debezium connector.json --converter json > rowcast.yaml
  rowcast import-debezium connector.properties --offsets offsets.json > rowcast.yaml
  rowcast import-debezium strimzi.yaml --name shop --debezium-version 2.7 > rowcast.yaml")]
pub struct Import {
    /// The connector's JSON or properties file, Strimzi's YAML, or Debezium Server's application.properties
    connector: PathBuf,
    /// Its offset: Kafka Connect's REST answer, a bare offset, or a standalone worker's offsets file
    #[arg(long, value_name = "FILE")]
    offsets: Option<PathBuf>,
    /// The Connect worker's converter, which counts where the connector names none
    #[arg(long, value_name = "KIND")]
    converter: Option<WorkerConverter>,
    /// The worker's converter for keys, if it is another
    #[arg(long, value_name = "KIND")]
    key_converter: Option<WorkerConverter>,
    /// The release that ran the connector, such as 2.7; its defaults apply
    #[arg(long, value_name = "VERSION")]
    debezium_version: Option<Version>,
    /// Which KafkaConnector, in a file that has several
    #[arg(long)]
    name: Option<String>,
}

/// Values are written as JSON, which is YAML too, and needs no thought about quoting.
fn write_yaml(section: &Json, indent: usize, out: &mut String) -> std::fmt::Result {
    for (key, value) in section.as_object().into_iter().flatten() {
        write!(out, "\n{:indent$}{key}:", "")?;
        match value {
            Json::Object(keys) if !keys.is_empty() => write_yaml(value, indent + 2, out)?,
            Json::Array(rules) if rules.iter().any(Json::is_object) => {
                rules.iter().try_for_each(|rule| write!(out, "\n{:indent$}  - {rule}", ""))?;
            }
            _ => write!(out, " {value}")?,
        }
    }
    Ok(())
}

impl Import {
    pub fn execute(self) -> Result<()> {
        let mut properties = input::read(&self.connector, self.name.as_deref())?;
        let worker = Worker { key: self.key_converter.or(self.converter), value: self.converter };
        let mut config = translate::translate(&mut properties, &worker, self.debezium_version)
            .map_err(|error| error.at(self.connector.display()))?;
        if let Some(path) = &self.offsets {
            let start = offsets::start(path, config["name"].as_str().unwrap_or_default())?;
            if start.is_none() {
                let what = "Debezium had not finished its snapshot, so Rowcast begins with one of its own";
                properties.differs("--offsets", what);
            }
            config["source"]["start"] = start.unwrap_or_else(|| "snapshot".into()).into();
        }
        let mut text = String::new();
        for (heading, remark) in properties.remarks() {
            tracing::warn!("{}: {remark}", heading.to_lowercase());
            text += &format!("# {heading}: {remark}\n");
        }
        text += "# Imported from Debezium. `rowcast check` tests it.";
        let _infallible = write_yaml(&config, 0, &mut text);
        output::print(text)
    }
}
