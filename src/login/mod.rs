//! Logins that change while the connector runs: tokens from an OAuth issuer or from AWS, and rotated secrets.

pub mod aws;
mod grace;
mod http;
pub mod oauth;
mod token;

pub use grace::{Grace, await_rotations, is_awaited};
pub use http::{client_builder, is_distrust, without};
pub use token::{Renewed, Token};
