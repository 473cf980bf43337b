//! Changes the settings of a running proxy.

use std::sync::Arc;

use slotmesh_config::ProxySettings;

use crate::{Error, Proxy, check};

impl Proxy {
    /// Applies all of `wanted` that can change while the proxy runs, or on an error none of it.
    pub fn reload(&self, wanted: ProxySettings) -> Result<(), Error> {
        let (shared, running) = (&self.shared, self.shared.settings());
        let unapplied = self.first_settings.fixed_differences(&wanted);
        let mut next = wanted.with_fixed_of(&running);
        check(&next)?;
        next.max_clients = shared.descriptors.fit("max-clients", next.max_clients);
        shared.tls.iter().try_for_each(|tls| tls.configure(next.tls()))?;

        // Nothing from here on can fail. The log has names only, as a value may be a secret.
        match &running.differences(&next)[..] {
            [] => tracing::info!("reloaded the settings; none has changed"),
            changed => tracing::info!("reloaded the settings; changed: {}", changed.join(", ")),
        }
        if !unapplied.is_empty() {
            tracing::warn!("these settings change only with a restart: {}", unapplied.join(", "));
        }
        next.loglevel.make_current();
        next.log_format.make_current();
        let next = Arc::new(next);
        shared.loaded_settings.store(next.clone());
        shared.change_settings(|current| *current = next);
        shared.review_users(&shared.routes.load());
        shared.doubt.send_replace(());
        Ok(())
    }

    /// Answers SIGHUP, for which the settings have been read again.
    pub(crate) fn hang_up(&self, read: Result<ProxySettings, slotmesh_config::Error>) {
        let read = read.map_err(|error| error.to_string());
        let outcome = read.and_then(|wanted| self.reload(wanted).map_err(|it| it.to_string()));
        if let Err(cause) = &outcome {
            tracing::warn!("the settings stay as they were: {cause}");
        }
        self.shared.reloads.record(outcome.is_ok());
    }
}
