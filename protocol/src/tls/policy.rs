//! Protocol versions and cipher suites, from OpenSSL's notation.
//!
//! What is asked for may be narrowed, since rustls has only AEAD suites with forward secrecy, but
//! it is never widened: an exclusion that is not understood is refused.

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, cipher_suite::*};
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

use super::p521::P521;
use super::{Error, Options};

type Suites = [(&'static str, SupportedCipherSuite)];

static TLS13_SUITES: [(&str, SupportedCipherSuite); 3] = [
    ("TLS_AES_256_GCM_SHA384", TLS13_AES_256_GCM_SHA384),
    ("TLS_AES_128_GCM_SHA256", TLS13_AES_128_GCM_SHA256),
    ("TLS_CHACHA20_POLY1305_SHA256", TLS13_CHACHA20_POLY1305_SHA256),
];

static TLS12_SUITES: [(&str, SupportedCipherSuite); 6] = [
    ("ECDHE-ECDSA-AES256-GCM-SHA384", TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-RSA-AES256-GCM-SHA384", TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
    ("ECDHE-ECDSA-AES128-GCM-SHA256", TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256),
    ("ECDHE-RSA-AES128-GCM-SHA256", TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256),
    ("ECDHE-ECDSA-CHACHA20-POLY1305", TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256),
    ("ECDHE-RSA-CHACHA20-POLY1305", TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256),
];

/// OpenSSL's classes that hold every suite here.
const WHOLE_CLASSES: [&str; 7] = ["DEFAULT", "ALL", "HIGH", "ECDHE", "EECDH", "kEECDH", "TLSv1.2"];
/// And those that hold none.
const ABSENT_CLASSES: [&str; 20] = [
    "MEDIUM", "LOW", "EXPORT", "EXP", "NULL", "eNULL", "aNULL", "ADH", "MD5", "SHA1", "SHA", "RC4",
    "DES", "3DES", "CAMELLIA", "DSS", "kRSA", "PSK", "SRP", "SSLv3",
];

pub(super) fn versions(options: &Options) -> Result<Vec<&'static SupportedProtocolVersion>, Error> {
    let version = |word: &str| match word.to_ascii_lowercase().as_str() {
        "tlsv1.2" => Ok(&TLS12),
        "tlsv1.3" => Ok(&TLS13),
        _ => Err(Error::new("tls-protocols", format!("{word} is neither TLSv1.2 nor TLSv1.3"))),
    };
    let named: Vec<_> =
        options.protocols.split_whitespace().map(version).collect::<Result<_, _>>()?;
    Ok(if named.is_empty() { vec![&TLS13, &TLS12] } else { named })
}

pub(super) fn provider(options: &Options) -> Result<CryptoProvider, Error> {
    let cipher_suites = [
        select("tls-ciphersuites", &options.ciphersuites, &TLS13_SUITES)?,
        select("tls-ciphers", &options.ciphers, &TLS12_SUITES)?,
    ];
    let mut defaults = aws_lc_rs::default_provider();
    defaults.kx_groups.push(&P521);
    Ok(CryptoProvider { cipher_suites: cipher_suites.concat(), ..defaults })
}

fn select(
    setting: &'static str,
    list: &str,
    known: &Suites,
) -> Result<Vec<SupportedCipherSuite>, Error> {
    let list = if list.trim().is_empty() { "DEFAULT" } else { list };
    let (mut chosen, mut excluded) = (Vec::new(), Vec::new());
    for word in list.split([':', ',', ' ']).filter(|word| !word.is_empty()) {
        let name = word.trim_start_matches(['!', '-']);
        let named = known.iter().filter(|it| it.0 == name || WHOLE_CLASSES.contains(&name));
        let named: Vec<_> = named.map(|it| it.1).collect();
        let is_restriction = name != word || word.starts_with("@SECLEVEL");
        if !is_restriction {
            chosen.extend(Vec::from_iter(named.into_iter().filter(|it| !chosen.contains(it))));
        } else if named.is_empty() && !ABSENT_CLASSES.contains(&name) {
            return Err(Error::new(setting, format!("{word} is not supported; name the ciphers")));
        } else {
            excluded.extend(named);
        }
    }
    chosen.retain(|suite| !excluded.contains(suite));
    if chosen.is_empty() {
        let names = Vec::from_iter(known.iter().map(|it| it.0)).join(", ");
        return Err(Error::new(setting, format!("it must allow one of {names}")));
    }
    Ok(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cipher_list_is_narrowed_or_refused_but_never_widened() {
        let count = |list| select("tls-ciphers", list, &TLS12_SUITES).map(|it| it.len()).ok();
        assert_eq!(count(""), Some(6));
        assert_eq!(count("DEFAULT:!MEDIUM"), Some(6));
        assert_eq!(count("HIGH:!aNULL:!ECDHE-RSA-AES128-GCM-SHA256:ALL"), Some(5));
        assert_eq!(count("DHE-RSA-AES256-SHA:ECDHE-RSA-AES256-GCM-SHA384"), Some(1));
        for refused in ["RC4-SHA", "DEFAULT:!AES128", "DEFAULT:@SECLEVEL=4", "HIGH:!ECDHE"] {
            assert_eq!(count(refused), None, "{refused}");
        }
    }
}
