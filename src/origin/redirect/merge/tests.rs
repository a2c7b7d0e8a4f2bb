use super::*;

fn headers(lines: &str) -> HeaderMap {
    let pairs = lines.lines().map(|line| line.split_once(": ").unwrap_or(("cache-control", line)));
    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

/// A line without a name is a Cache-Control.
fn merged(request: &str, redirect: (u16, &str), target: (u16, &str)) -> HeaderMap {
    let [redirect, mut target] = [redirect, target].map(|(status, lines)| {
        let mut response = Response::builder().status(status).body(()).unwrap();
        *response.headers_mut() = headers(lines);
        response
    });
    let redirect = FollowedRedirect { head: redirect.into_parts().0, saw_credentials: true };
    let (mut sent, ()) = http::Request::new(()).into_parts();
    sent.headers = headers(request);
    sent.extensions.insert(ClientCredentials);
    merge(&sent, vec![redirect], &mut target, false);
    target.into_parts().0.headers
}

#[test]
fn the_shorter_lifetime_and_the_stricter_privacy_hold() {
    for (redirect, target, expected) in [
        ("", "", ""),
        ("max-age=60", "", "max-age=60"),
        ("max-age=60", "max-age=999999, immutable", "max-age=60"),
        ("max-age=600", "max-age=100\nage: 70", "max-age=30"),
        ("", "public, max-age=999999", "max-age=3600"),
        ("expires: 0", "max-age=9", "max-age=0"),
        ("max-age=5, s-maxage=60", "max-age=30", "max-age=5, s-maxage=30"),
        ("no-store", "cdn-cache-control: max-age=9", "no-store, max-age=0, s-maxage=9"),
        ("public, max-age=9", "private", "public, private, max-age=9"),
        ("no-cache", "max-age=9", "no-cache, max-age=9"),
        ("max-age=9", "max-age=9, stale-if-error=5", "max-age=9"),
        ("max-age=9, stale-if-error=5", "", "max-age=9, stale-if-error=5"),
    ] {
        let result = merged("", (302, redirect), (200, target));
        assert_eq!(result, headers(expected), "{redirect} and {target}");
    }
    assert_eq!(merged("", (308, ""), (200, "max-age=999999")), headers("max-age=999999"));
}

#[test]
fn only_the_origin_can_share_an_answer_to_credentials() {
    let target = (200, "public, max-age=60, s-maxage=60, must-revalidate");
    for (request, redirect, expected) in [
        ("authorization: a", "max-age=9", "proxy-revalidate, max-age=9"),
        ("authorization: a", "public", "public, must-revalidate, max-age=60, s-maxage=60"),
        ("cookie: a", "", "must-revalidate, no-cache, max-age=60, s-maxage=60"),
        ("private-token: a", "", "must-revalidate, no-cache, max-age=60, s-maxage=60"),
    ] {
        assert_eq!(merged(request, (307, redirect), target), headers(expected));
    }
}

#[test]
fn an_error_does_not_inherit_the_redirects_lifetime() {
    for status in [404, 503] {
        assert_eq!(merged("", (307, "public, max-age=60"), (status, "")), headers(""));
    }
}

#[test]
fn the_redirect_adds_its_facts_about_the_object_and_none_about_itself() {
    let redirect = "location: /x\ncontent-length: 5\ncontent-type: text/html\netag: \"r\"\n\
                    connection: close\nvary: accept\nx-repo-commit: 1\nserver: origin";
    let result = merged("", (302, redirect), (200, "vary: origin\nserver: store"));
    assert_eq!(result, headers("vary: origin\nvary: accept\nserver: store\nx-repo-commit: 1"));
}
