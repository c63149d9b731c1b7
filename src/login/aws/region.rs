//! The region that a token is signed for.

use crate::config::{AwsConfig, Identifier};
use crate::error::{Kind, Result};

/// A host's name goes before the environment, which tells only where the connector itself runs.
pub fn find<'a>(aws: &AwsConfig, mut hosts: impl Iterator<Item = &'a str>) -> Result<String> {
    let from_environment =
        || ["AWS_REGION", "AWS_DEFAULT_REGION"].into_iter().find_map(|name| std::env::var(name).ok()?.parse().ok());
    let region = aws.region.clone().or_else(|| hosts.find_map(in_name)).or_else(from_environment);
    region.map(|Identifier(region)| region).ok_or_else(|| {
        Kind::Usage
            .error("the AWS region is not known")
            .cause("the host's name has none, and AWS_REGION is not set")
            .fix("set aws.region, as in eu-west-1")
    })
}

fn in_name(host: &str) -> Option<Identifier> {
    let host = host.to_ascii_lowercase();
    let (own, _) = host.rsplit_once(".amazonaws.com")?;
    let is_region = |label: &&str| {
        let parts: Vec<&str> = label.split('-').collect();
        parts.len() >= 3 && parts.last().is_some_and(|number| number.parse::<u8>().is_ok())
    };
    // It comes last, or before the service's name.
    own.rsplit('.').take(2).find(is_region)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_region_is_found_in_the_names_of_rds_and_msk() {
        let hosts = [
            "my-db-1.c9akciq32.eu-west-1.rds.amazonaws.com",
            "db.c9akciq32.rds.cn-north-1.amazonaws.com.cn",
            "b-1.demo.ab1cde.c2.kafka.us-gov-west-1.amazonaws.com:9098",
            "boot-abc.c1.kafka-serverless.ap-southeast-2.amazonaws.com:9098",
            "my-db-1.example.com",
        ];
        let regions = hosts.map(|host| in_name(host).map_or(String::new(), |region| region.0));
        assert_eq!(regions, ["eu-west-1", "cn-north-1", "us-gov-west-1", "ap-southeast-2", ""]);
    }
}
