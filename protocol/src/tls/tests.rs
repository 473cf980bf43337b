//! What a peer can do with a good chain that is not its own.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::signature::Ed25519KeyPair;
use rustls::crypto::aws_lc_rs::{default_provider, sign::any_eddsa_type};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection,
};

use super::Options;
use super::authorities::{Authorities, Side};
use super::certificate::Certificate;
use super::trust::Trust;

/// 2030-01-01.
const NOW: UnixTime = UnixTime::since_unix_epoch(Duration::from_secs(1_893_456_000));

/// A leaf marked `CA:TRUE`, an intermediate signed with RSA-PSS, and the root. All last until 2126.
fn chain() -> [Certificate; 3] {
    let ders = CertificateDer::pem_slice_iter(include_bytes!("testdata/chain.pem"));
    Vec::from_iter(ders.map(|it| Certificate::parse(&it.unwrap()).unwrap())).try_into().unwrap()
}

#[test]
fn a_damaged_certificate_is_refused_and_nothing_panics() {
    let [leaf, middle, root] = chain();
    let authorities = Authorities::new(vec![root]);
    let is_trusted = |[leaf, middle]: &[Certificate; 2]| {
        authorities.verify(leaf, std::slice::from_ref(middle), Side::Client, NOW).is_ok()
    };
    let good = [leaf, middle];
    assert!(is_trusted(&good));
    let mut random = fastrand::Rng::with_seed(1);
    for (index, original) in good.iter().enumerate() {
        for position in 0..original.der.len() {
            assert!(Certificate::parse(&original.der[..position].into()).is_none());
            for byte in [0, 0x80, original.der[position] ^ 1, random.u8(..)] {
                let mut der = original.der.to_vec();
                der[position] = byte;
                let Some(damaged) = Certificate::parse(&der.into()) else { continue };
                let says_the_same =
                    damaged.signed == original.signed && damaged.signature == original.signature;
                let mut sent = good.clone();
                sent[index] = damaged;
                assert!(says_the_same || !is_trusted(&sent), "{index}: {byte} at {position}");
            }
        }
    }
}

#[test]
fn a_name_cannot_break_a_line_of_the_log() {
    let mut der = chain()[0].der.to_vec();
    let position = memchr::memmem::find(&der, b"leaf").unwrap();
    der[position..position + 4].copy_from_slice(b"a\n\"b");
    assert_eq!(Certificate::parse(&der.into()).unwrap().subject.to_string(), r#""CN=a\n\"b""#);
}

#[test]
fn a_chain_is_worth_nothing_without_its_key() {
    let [leaf, middle, root] = chain();
    let trust = Arc::new(Trust::new(Arc::new(Authorities::new(vec![root])), &Options::default()));
    let other = Ed25519KeyPair::generate().unwrap().to_pkcs8().unwrap();
    let other = any_eddsa_type(&other.as_ref().into()).unwrap();
    let copied =
        Arc::new(SingleCertAndKey::from(CertifiedKey::new(vec![leaf.der, middle.der], other)));
    for version in [&TLS12, &TLS13] {
        let server = ServerConfig::builder_with_provider(default_provider().into());
        let server = server.with_protocol_versions(&[version]).unwrap().with_no_client_auth();
        let server = ServerConnection::new(server.with_cert_resolver(copied.clone()).into());
        let client = ClientConfig::builder_with_provider(default_provider().into());
        let client = client.with_safe_default_protocol_versions().unwrap().dangerous();
        let mut client =
            client.with_custom_certificate_verifier(trust.clone()).with_no_client_auth();
        client.time_provider = Arc::new(Clock);
        let client = ClientConnection::new(client.into(), "a.example".try_into().unwrap());
        let (mut client, mut server) = (client.unwrap().into(), server.unwrap().into());
        deliver(&mut client, &mut server).unwrap();
        assert_eq!(deliver(&mut server, &mut client), Err(CertificateError::BadSignature.into()));
    }
}

#[derive(Debug)]
struct Clock;

impl rustls::time_provider::TimeProvider for Clock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(NOW)
    }
}

fn deliver(from: &mut Connection, to: &mut Connection) -> Result<(), rustls::Error> {
    let mut bytes = Vec::new();
    while from.wants_write() {
        from.write_tls(&mut bytes).unwrap();
    }
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        to.read_tls(&mut rest).unwrap();
        to.process_new_packets()?;
    }
    Ok(())
}
