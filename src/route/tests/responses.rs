use super::*;

fn edited(route: &str, status: u16, response: &[(&str, &str)]) -> HeaderMap {
    let (router, mut response) = (router(&format!("{{{route}}}")), headers(response));
    router.edit_response(0, &request("GET /p/a", &[]), status.try_into().unwrap(), &mut response);
    response
}

#[test]
fn headers_that_grant_a_lifetime_stay_off_errors() {
    let route = "origin: web, response_headers: {set: {Cache-Control: 'max-age=9', Expires: never, \
                 CDN-Cache-Control: s-maxage=9, Surrogate-Control: no-store, X-Cors: a}}";
    for status in [200, 206, 301, 304] {
        assert_eq!(edited(route, status, &[]).len(), 5, "{status}");
    }
    for status in [404, 502] {
        let own = ("cache-control", "no-cache");
        let expected = headers(&[own, ("surrogate-control", "no-store"), ("x-cors", "a")]);
        assert_eq!(edited(route, status, &[own]), expected);
    }
}

#[test]
fn a_location_at_the_origin_is_mapped_back_to_the_route() {
    let mounted = "origin: deep, prefix: /p/, strip_prefix: true";
    let preserving = "origin: web, prefix: /p, strip_prefix: true, preserve_host: true";
    let fixed_host = "origin: web, request_headers: {set: {host: inner.test}}";
    for (route, location, mapped) in [
        (mounted, "http://WEB:9000/base/x?y=/base/#z", "/p/x?y=/base/#z"),
        (mounted, "//web:9000/base", "/p/"),
        (mounted, "/base/x", "/p/x"),
        ("origin: web", "http://web:9000?a", "/?a"),
        ("origin: web", "http://web:9000//other.test/x", "/.//other.test/x"),
        (preserving, "https://a.example/x", "https://a.example/p/x"),
        (fixed_host, "http://inner.test:80/x", "/x"),
    ] {
        assert_eq!(edited(route, 302, &[("location", location)])["location"], mapped);
    }
}

#[test]
fn any_other_location_is_left_alone() {
    let mounted = "origin: deep, prefix: /p/, strip_prefix: true";
    for (route, location) in [
        (mounted, "http://web:9000/basement"),
        (mounted, "https://web:9000/base/x"),
        (mounted, "http://web:9000.other.test/base/x"),
        (mounted, "http://a.example/base/x"),
        (mounted, "../x//y"),
        ("origin: web, rewrite_redirects: false", "http://web:9000/x"),
        ("origin: store", "http://store:9000/b/k?Expires=1&Signature=a"),
    ] {
        assert_eq!(edited(route, 302, &[("location", location)])["location"], location);
    }
}

#[test]
fn a_redirect_ends_with_its_signed_target() {
    let expiry = |location| Router::redirect_expiry(&headers(&[("location", location)]));
    assert_eq!(expiry("https://cdn.test/a?Signature=b&Expires=5#c"), Some(Timestamp(5000)));
    assert_eq!(expiry("https://cdn.test/a?Expires=5"), None);
}
