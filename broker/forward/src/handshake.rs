//! Proves to each end of a link that the other end can read the database.
//!
//! Each broker has a random secret in its row of the registry. Both ends prove that they know the
//! accepting broker's secret, which is never sent:
//!
//! 1. The request has the opener's challenge, and a proof that keeps strangers from getting an
//!    upgrade. It could be a replay.
//! 2. The response has the acceptor's challenge, and a proof over both challenges.
//! 3. The first bytes after the upgrade are the opener's proof over both challenges.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::wire::VERSION;

/// The path of the request that opens a link.
pub const PEER_PATH: &str = "/peer";
/// The value of that request's `Upgrade` header.
pub const PEER_PROTOCOL: &str = "rowmq-peer";
/// The header that holds a challenge and a proof, in the request and in its response.
pub const PEER_HEADER: &str = "rowmq-peer";

type Challenge = [u8; 32];
pub(crate) type Proof = [u8; 32];

/// Each step has a proof of its own, so that none can stand for another.
#[derive(Clone, Copy)]
enum Step {
    Request = 1,
    Response = 2,
    Confirmation = 3,
}

pub(crate) fn new_secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

fn mac(secret: &str, step: Step, challenges: &[Challenge]) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).expect("HMAC takes any key");
    mac.chain_update(VERSION.to_le_bytes())
        .chain_update([step as u8])
        .chain_update(challenges.as_flattened())
}

fn write_header(challenge: Challenge, proof: Hmac<Sha256>) -> String {
    hex::encode(challenge) + &hex::encode(proof.finalize().into_bytes())
}

fn read_header(header: &[u8]) -> Option<[[u8; 32]; 2]> {
    let mut parts = [[0; 32]; 2];
    hex::decode_to_slice(header, parts.as_flattened_mut()).ok().map(|()| parts)
}

/// The opening side of a handshake.
pub(crate) struct Opener<'a> {
    secret: &'a str,
    challenge: Challenge,
}

impl<'a> Opener<'a> {
    pub fn new(secret: &'a str) -> Self {
        Self { secret, challenge: rand::random() }
    }

    pub fn request_header(&self) -> String {
        write_header(self.challenge, mac(self.secret, Step::Request, &[self.challenge]))
    }

    /// The last proof, or `None` if the response's proof is wrong.
    pub fn confirm(self, response_header: &[u8]) -> Option<Proof> {
        let [challenge, proof] = read_header(response_header)?;
        let challenges = [self.challenge, challenge];
        mac(self.secret, Step::Response, &challenges).verify_slice(&proof).ok()?;
        Some(mac(self.secret, Step::Confirmation, &challenges).finalize().into_bytes().into())
    }
}

/// The accepting side of a handshake.
pub(crate) struct Acceptor {
    pub response_header: String,
    confirmation: Hmac<Sha256>,
}

impl Acceptor {
    /// `None` if the request's proof is wrong.
    pub fn new(secret: &str, request_header: &[u8]) -> Option<Self> {
        let [challenge, proof] = read_header(request_header)?;
        mac(secret, Step::Request, &[challenge]).verify_slice(&proof).ok()?;
        let challenges = [challenge, rand::random()];
        Some(Self {
            response_header: write_header(challenges[1], mac(secret, Step::Response, &challenges)),
            confirmation: mac(secret, Step::Confirmation, &challenges),
        })
    }

    pub fn accepts(self, proof: &Proof) -> bool {
        self.confirmation.verify_slice(proof).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_end_needs_the_secret_and_no_proof_works_twice() {
        let (secret, other) = (new_secret(), new_secret());
        let opener = Opener::new(&secret);
        let request = opener.request_header();
        assert!(Acceptor::new(&other, request.as_bytes()).is_none());
        assert!(Acceptor::new(&secret, b"").is_none());

        let [first, replayed] =
            [(); 2].map(|()| Acceptor::new(&secret, request.as_bytes()).unwrap());
        let response = first.response_header.clone();
        assert!(Opener::new(&secret).confirm(response.as_bytes()).is_none());
        let echoed = Opener::new(&secret);
        let echo = echoed.request_header();
        assert!(echoed.confirm(echo.as_bytes()).is_none());

        let proof = opener.confirm(response.as_bytes()).unwrap();
        assert!(first.accepts(&proof));
        assert!(!replayed.accepts(&proof));
    }
}
