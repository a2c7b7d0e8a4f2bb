//! Settings that are valid but unlikely to be meant, most of them copied from nginx.
//!
//! They stay valid because a path or a header may really hold such text. Values are examined as the
//! file spells them, so nothing from the environment is printed.

use std::path::Path;

use super::error::ConfigError;
use super::field::{Context, Field};
use super::{text, yaml};

/// What to use in place of nginx's common variables.
const VARIABLES: [(&[&str], &str); 5] = [
    (
        &["remote_addr", "proxy_add_x_forwarded_for", "http_x_forwarded_for"],
        "the origin gets the client's address in X-Forwarded-For",
    ),
    (&["host", "http_host", "server_name"], "`preserve_host: true` sends the client's Host"),
    (&["upstream_cache_status"], "every response has a Cache-Status header"),
    (
        &["request_uri", "uri", "args", "is_args", "query_string"],
        "the request's path and query are appended to the origin's URL",
    ),
    (&["scheme", "server_port"], "write the value itself"),
];

/// The warnings for a file that has loaded. A pipe cannot be read again, and has none.
pub fn warnings(file: &Path) -> Vec<ConfigError> {
    let text = file.is_file().then(|| text::read(file).ok()).flatten().unwrap_or_default();
    in_text(&text).into_iter().map(|warning| warning.in_file(file)).collect()
}

fn in_text(text: &str) -> Vec<ConfigError> {
    let Ok(tree) = yaml::parse(text) else { return Vec::new() };
    let context = Context { base_dir: Path::new("/"), variable: &|_| None };
    let mut warnings = Vec::new();
    let root = Field::root(&tree, &context);
    visit(&root, &mut Vec::new(), &mut warnings);
    warnings.extend(unusable_listener(&root));
    warnings
}

fn unusable_listener(root: &Field) -> Option<ConfigError> {
    if child(root, "trusted_proxies").is_some_and(|networks| !networks.items().is_empty()) {
        return None;
    }
    let listeners = child(root, "listen")?.items();
    let mut flags = listeners.iter().filter_map(|listener| child(listener, "proxy_protocol"));
    let flag = flags.find(|flag| flag.flag() == Ok(true))?;
    Some(flag.fault("refuses every connection, since `trusted_proxies` lists no balancer"))
}

fn child<'a>(field: &Field<'a>, key: &str) -> Option<Field<'a>> {
    field.entries().ok()?.into_iter().find_map(|(name, child)| (name == key).then_some(child))
}

fn visit<'a>(field: &Field<'a>, path: &mut Vec<&'a str>, warnings: &mut Vec<ConfigError>) {
    for item in field.items() {
        if let Ok(value) = item.written() {
            warnings.extend(examine(path, value.trim()).map(|cause| item.fault(cause)));
        }
        for (key, child) in item.entries().unwrap_or_default() {
            path.push(key);
            visit(&child, path, warnings);
            path.pop();
        }
    }
}

fn examine(path: &[&str], value: &str) -> Option<String> {
    let pattern = |advice: &str| {
        let cause = || format!("`{value}` is plain text here, not a regular expression; {advice}");
        is_regular_expression(value).then(cause)
    };
    let semicolon = || {
        let cause = "the final `;` is part of the value; YAML needs none";
        value.ends_with(';').then(|| cause.to_owned())
    };
    match path {
        ["routes", "host"] if matches!(value, "_" | "default_server") => Some(format!(
            "matches only a host named `{value}`; leave `host` out to match every host"
        )),
        ["routes", "prefix" | "suffix"] => {
            pattern("use a plain `prefix`, and `suffix` for endings")
                .or_else(|| variable(value))
                .or_else(semicolon)
        }
        ["routes", "query", "ignore" | "keep" | "unkeyed"] => {
            let argument = value
                .strip_prefix("$arg_")
                .map(|name| format!("`{value}` is not replaced as in nginx; write just `{name}`"));
            argument.or_else(|| pattern("list the names, where `*` stands for any text"))
        }
        ["routes", "response_headers", "set", _] if value.ends_with(" always") => {
            Some("`always` is sent as part of the value; leave it out".to_owned())
        }
        ["routes", "request_headers" | "response_headers", "set", _] => variable(value),
        ["origins", _, "url"] => variable(value).or_else(semicolon),
        _ => None,
    }
}

/// Looks for operators that hardly occur in a real path or name. A lone `.`, `+` or `(` does.
fn is_regular_expression(value: &str) -> bool {
    const OPERATORS: [&str; 10] = [".*", ".+", "\\", "|", "[^", "]+", "]*", "]{", "(?", "-9]"];
    value.starts_with(['^', '~'])
        || value.ends_with('$')
        || OPERATORS.iter().any(|operator| value.contains(operator))
}

/// Finds `$name` or `$1`. A secret may hold a `$` too, so only a name known from nginx is reported.
fn variable(value: &str) -> Option<String> {
    const FAMILIES: [&str; 12] = [
        "http_",
        "sent_http_",
        "upstream_",
        "arg_",
        "cookie_",
        "request_",
        "remote_",
        "server_",
        "proxy_",
        "ssl_",
        "time_",
        "geoip",
    ];
    value.split('$').skip(1).find_map(|rest| {
        let name = rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next()?;
        let known = VARIABLES.iter().find(|(names, _)| names.contains(&name));
        let is_other = FAMILIES.iter().any(|family| name.starts_with(family))
            || matches!(name, "hostname" | "msec" | "status")
            || matches!(name.as_bytes(), [b'1'..=b'9']);
        let other = is_other.then_some("only environment variables, written ${NAME}, are");
        let advice = known.map(|(_, advice)| *advice).or(other)?;
        Some(format!("`${name}` is not replaced as in nginx; {advice}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn for_route(settings: &str) -> Vec<String> {
        let text = format!("routes:\n- origin: a\n  {settings}");
        in_text(&text).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn an_nginx_habit_is_named_with_its_line_and_the_right_way() {
        for (settings, key, advice) in [
            ("host: _", "host", "leave `host` out"),
            ("host: [a.test, _]", "host[1]", "leave `host` out"),
            ("prefix: /tiles/(.*)", "prefix", "`/tiles/(.*)` is plain text"),
            ("prefix: /v[0-9]/", "prefix", "not a regular expression"),
            ("prefix: /a/;", "prefix", "final `;`"),
            (r"suffix: '\.(png|jpg)$'", "suffix", "not a regular expression"),
            ("query: {ignore: ['^utm_']}", "query.ignore[0]", "`*` stands for"),
            ("query: {keep: $arg_w}", "query.keep", "write just `w`"),
            ("request_headers: {set: {A: $remote_addr}}", "request_headers.set.A", "Forwarded-For"),
            ("request_headers: {set: {A: '$host:80'}}", "request_headers.set.A", "preserve_host"),
            ("response_headers: {set: {A: $http_origin}}", "response_headers.set.A", "${NAME}"),
            ("response_headers: {set: {A: b always}}", "response_headers.set.A", "leave it out"),
        ] {
            let [warning] = &for_route(settings)[..] else { panic!("{settings}") };
            assert!(warning.starts_with(&format!("line 3: routes[0].{key}: ")), "{warning}");
            assert!(warning.contains(advice), "{warning}");
        }
        let origin = in_text("origins: {a: {url: 'http://a/$request_uri'}}");
        assert!(origin[0].to_string().contains("appended"));
    }

    #[test]
    fn the_proxy_protocol_needs_a_trusted_balancer() {
        let listen = "listen: {address: '127.0.0.1:1', proxy_protocol: true}";
        assert!(in_text(listen)[0].to_string().starts_with("line 1: listen.proxy_protocol: "));
        assert_eq!(in_text(&format!("{listen}\ntrusted_proxies: 10.0.0.0/8")), []);
    }

    #[test]
    fn ordinary_values_and_secrets_get_no_warning() {
        for settings in [
            "host: a_b.test",
            "prefix: /~me/c++/a.b (1)/",
            "query: {ignore: ['utm_*', 'a[]']}",
            "request_headers: {set: {A: '${HOST}', B: 'pa$sword$12', C: 'a; b;'}}",
        ] {
            assert_eq!(for_route(settings), [""; 0], "{settings}");
        }
    }
}
