//! Which of the settings read on SIGHUP can take effect in a running process.

use crate::config::Config;

pub struct Reload {
    /// The new settings, with those that cannot change put back.
    pub config: Config,
    /// The keys that were put back.
    pub needs_restart: Vec<&'static str>,
}

#[derive(Debug, thiserror::Error)]
#[error("partition `{0}` is new, and adding one takes a restart")]
pub struct NewPartition(String);

pub fn reconcile(running: &Config, mut new: Config) -> Result<Reload, NewPartition> {
    for route in &mut new.routes {
        let name = &new.partitions[route.partition].name;
        let position = running.partitions.iter().position(|partition| partition.name == *name);
        route.partition = position.ok_or_else(|| NewPartition(name.clone()))?;
    }

    // A listener that stays as it is takes its new certificates, whatever becomes of the others.
    let mut listen = running.listen.clone();
    let mut offered = new.listen.clone();
    for listener in &mut listen {
        let same = offered.iter().position(|offer| {
            offer.address == listener.address
                && offer.proxy_protocol == listener.proxy_protocol
                && offer.tls.is_empty() == listener.tls.is_empty()
        });
        if let Some(same) = same {
            *listener = offered.remove(same);
        }
    }
    let mut needs_restart = Vec::new();
    if !offered.is_empty() || listen.len() != new.listen.len() {
        needs_restart.push("listen");
    }
    new.listen = listen;

    // A token may only go together with the address that needed it.
    if new.admin.listen != running.admin.listen && new.admin.token.is_none() {
        new.admin.token.clone_from(&running.admin.token);
    }
    needs_restart.extend(
        [
            restore(&mut new.workers, &running.workers, "workers"),
            restore(&mut new.admin.listen, &running.admin.listen, "admin.listen"),
            restore(&mut new.storage, &running.storage, "storage"),
            restore(&mut new.partitions, &running.partitions, "policy or partitions"),
            restore(&mut new.access_log, &running.access_log, "access_log"),
            restore(&mut new.limits, &running.limits, "limits"),
        ]
        .into_iter()
        .flatten(),
    );
    Ok(Reload { config: new, needs_restart })
}

fn restore<T: Clone + PartialEq>(
    new: &mut T,
    running: &T,
    key: &'static str,
) -> Option<&'static str> {
    (new != running).then(|| {
        new.clone_from(running);
        key
    })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::Secret;

    fn config(extra: &str, route: &str) -> Config {
        let yaml = format!(
            "{extra}\nstorage: {{devices: [{{path: a.dat, size: 1GiB}}]}}\n\
             origins: {{main: {{url: 'http://127.0.0.1:1'}}}}\nroutes: [{{origin: main, {route}}}]"
        );
        Config::from_yaml(&yaml, Path::new("/srv")).unwrap()
    }

    #[test]
    fn routes_change_while_the_rest_waits_for_a_restart() {
        let running = config("workers: 1", "prefix: /a/");
        let new = config("workers: 3\nlisten: 127.0.0.1:81", "prefix: /b/");
        let reload = reconcile(&running, new).unwrap();
        assert_eq!(reload.needs_restart, ["listen", "workers"]);
        assert_eq!(reload.config, config("workers: 1", "prefix: /b/"));
    }

    #[test]
    fn a_route_keeps_its_partition_when_another_is_removed() {
        let running = config("partitions: {a: {share: 10%}, b: {share: 10%}}", "partition: b");
        let new = config("partitions: {b: {share: 10%}}", "partition: b");
        assert_eq!(reconcile(&running, new.clone()).unwrap().config, running);
        let NewPartition(name) = reconcile(&config("", "prefix: /"), new).err().unwrap();
        assert_eq!(name, "b");
    }

    #[test]
    fn an_exposed_admin_port_keeps_its_token_until_it_moves() {
        let new = config("", "prefix: /");
        let mut running = new.clone();
        running.admin.listen = "0.0.0.0:9180".parse().unwrap();
        running.admin.token = Some(Secret("secret".into()));
        assert_eq!(reconcile(&running, new).unwrap().config.admin, running.admin);
    }
}
