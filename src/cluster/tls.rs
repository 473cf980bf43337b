//! The flags of `slotmesh cluster` that turn TLS on, under redis-cli's names.

use std::path::{Path, PathBuf};

use clap::Args;
use slotmesh_operations::Error;
use slotmesh_protocol::tls::{Options, Tls};

/// Where systems keep the public authorities: Debian and Alpine, Red Hat, and SUSE.
const SYSTEM_BUNDLES: [&str; 3] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
];

#[derive(Args)]
#[command(next_help_heading = "TLS")]
pub(super) struct Nodes {
    /// Connect to the nodes with TLS
    #[arg(long, global = true)]
    tls: bool,
    /// The authorities to trust; without it the system's are, and names are checked
    #[arg(long, global = true, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// The certificate to present
    #[arg(long, global = true, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, global = true, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Require a node's certificate to name the address that is dialled
    #[arg(long, global = true)]
    check_names: bool,
}

#[derive(Args)]
#[command(next_help_heading = "TLS to the source")]
#[group(id = "source-security")]
pub(super) struct Source {
    /// Connect to the source with TLS
    #[arg(long, conflicts_with = "rdb")]
    source_tls: bool,
    /// The authorities to trust; without it the system's are, and the name is checked
    #[arg(long, value_name = "FILE")]
    source_cacert: Option<PathBuf>,
    /// The certificate to present
    #[arg(long, value_name = "FILE")]
    source_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE")]
    source_key: Option<PathBuf>,
    /// Require the source's certificate to name the host of --from
    #[arg(long)]
    source_check_names: bool,
}

impl Nodes {
    pub(super) fn load(&self) -> Result<Option<Tls>, Error> {
        load("--", self.tls, [&self.cacert, &self.cert, &self.key], self.check_names)
    }
}

impl Source {
    pub(super) fn load(&self) -> Result<Option<Tls>, Error> {
        let files = [&self.source_cacert, &self.source_cert, &self.source_key];
        load("--source-", self.source_tls, files, self.source_check_names)
    }
}

fn load(
    prefix: &str,
    is_on: bool,
    [cacert, cert, key]: [&Option<PathBuf>; 3],
    checks_names: bool,
) -> Result<Option<Tls>, Error> {
    if !is_on && (checks_names || cacert.is_some() || cert.is_some() || key.is_some()) {
        return Err(Error::Refused(format!("the TLS flags need {prefix}tls")));
    }
    let system = || SYSTEM_BUNDLES.iter().map(Path::new).find(|it| it.exists()).map(PathBuf::from);
    let options = Options {
        connects: is_on,
        cert_file: cert.clone(),
        key_file: key.clone(),
        ca_cert_file: cacert.clone().or_else(system),
        // Anyone can get a certificate from a public authority.
        checks_names: checks_names || cacert.is_none(),
        ..Options::default()
    };
    Tls::load(options).map_err(|error| {
        let flags =
            [("tls-ca-cert-file", "cacert"), ("tls-cert-file", "cert"), ("tls-key-file", "key")];
        Error::Refused(flags.iter().fold(error.to_string(), |text, (setting, flag)| {
            text.replace(setting, &format!("{prefix}{flag}"))
        }))
    })
}
