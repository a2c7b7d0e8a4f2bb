//! The fields of a logged request, and the names that servers give them.

use std::str::FromStr;

/// What a field tells the simulator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum FieldRole {
    /// A URL, a path or any other name.
    Key,
    Host,
    /// For a key that has none of its own.
    Query,
    /// `GET /path HTTP/1.1`, which stands in for the method and the key.
    Request,
    Method,
    Status,
    Size,
    /// A Range or Content-Range header, or the offset alone.
    Range,
    /// tenure's own `result`.
    #[value(skip)]
    CacheResult,
}

pub const ROLES: usize = 9;

/// Names in lower case without punctuation, the best first. They are those of nginx, Caddy,
/// Traefik, Envoy, Cloudflare, CloudFront, IIS, Google Cloud, Elastic and tenure, and the plain
/// words of a spreadsheet. A nested JSON field is named by its whole path.
const NAMES: [(FieldRole, &str); ROLES] = [
    (
        FieldRole::Key,
        "target requesturi clientrequesturi requesturl httprequestrequesturl urloriginal url uri \
         requestpath clientrequestpath csuristem csuri httppath reqpath urlpath path key cachekey \
         objectkey objectid objid object resource file filename",
    ),
    (
        FieldRole::Host,
        "httphost requesthost clientrequesthost xhostheader cshost authority vhost virtualhost \
         urldomain reqhost host servername domain bucket bucketname",
    ),
    (FieldRole::Query, "csuriquery args querystring urlquery query"),
    (FieldRole::Request, "request requestline httprequest"),
    (
        FieldRole::Method,
        "method requestmethod clientrequestmethod csmethod httpmethod httprequestmethod \
         httprequestrequestmethod reqmethod requestverb verb",
    ),
    (
        FieldRole::Status,
        "status downstreamstatus edgeresponsestatus scstatus statuscode responsecode \
         responsestatus httpstatus httpstatuscode httpresponsestatuscode httprequeststatus \
         elbstatuscode",
    ),
    (
        FieldRole::Size,
        "bodybytessent downstreamcontentsize edgeresponsebodybytes edgeresponsebytes bytessent \
         sentbytes scbytes responsebodysize responsesize responsebytes httpresponsebodybytes \
         httprequestresponsesize bodybytes bytes sizebytes sizeinbytes size objectsize objsize \
         filesize senthttpcontentlength contentlength length",
    ),
    (
        FieldRole::Range,
        "respheaderscontentrange senthttpcontentrange downstreamcontentrange contentrange \
         scrangestart requestheadersrange httprange requestrange range",
    ),
    (FieldRole::CacheResult, "result"),
];

/// One item of `--fields`: `ROLE=NAME`, `ROLE=NUMBER`, or `ROLE=` for none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldChoice {
    pub(super) role: FieldRole,
    pub(super) name: String,
}

impl FieldChoice {
    /// From zero.
    pub(super) fn column(&self) -> Option<usize> {
        self.name.parse::<usize>().ok()?.checked_sub(1)
    }
}

impl FromStr for FieldChoice {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write ROLE=NAME or ROLE=COLUMN, counting from 1; the roles are key, \
                            size, host, query, request, method, status and range";
        let (role, name) =
            text.split_once('=').filter(|(_, name)| name.trim() != "0").ok_or(FORM)?;
        let role = clap::ValueEnum::from_str(role.trim(), true).map_err(|_| FORM)?;
        Ok(FieldChoice { role, name: name.trim().to_owned() })
    }
}

/// For each role, the position of its field.
#[derive(Clone, Debug, Default)]
pub struct FieldMap(pub [Option<usize>; ROLES]);

impl FieldMap {
    /// Finds each role among `names`. Fails with a name from `choices` that is not there.
    pub fn of(names: &[String], choices: &[FieldChoice]) -> Result<FieldMap, String> {
        let names: Vec<String> = names.iter().map(|name| simplified(name)).collect();
        let position = |wanted: &str| names.iter().position(|name| name == wanted);
        let mut map = FieldMap::default();
        for (role, known) in NAMES {
            map.0[role as usize] = known.split(' ').find_map(position);
        }
        // A request line has the query, which nginx's `uri` lacks.
        if map.get(FieldRole::Request).is_some() && map.get(FieldRole::Query).is_none() {
            map.0[FieldRole::Key as usize]
                .take_if(|&mut at| ["uri", "path"].contains(&&*names[at]));
        }
        for choice in choices {
            let found = choice.column().or_else(|| position(&simplified(&choice.name)));
            map.0[choice.role as usize] = match found {
                _ if choice.name.is_empty() => None,
                Some(at) => Some(at),
                None => return Err(choice.name.clone()),
            };
        }
        Ok(map)
    }

    pub fn get(&self, role: FieldRole) -> Option<usize> {
        self.0[role as usize]
    }

    pub fn has_key(&self) -> bool {
        self.get(FieldRole::Key).or(self.get(FieldRole::Request)).is_some()
    }

    /// Says which fields make the key and the size, so that the user can tell a wrong guess.
    pub fn describe(&self, names: &[String]) -> String {
        let name = |role| {
            let at = self.get(role)?;
            Some(match names.get(at) {
                Some(name) => format!("`{}`", name.replace(char::is_control, " ")),
                None => format!("column {}", at + 1),
            })
        };
        let target = name(FieldRole::Key).or_else(|| name(FieldRole::Request));
        let key: Vec<_> =
            [name(FieldRole::Host), target, name(FieldRole::Query)].into_iter().flatten().collect();
        let key = if self.has_key() { format!("key {}", key.join(" + ")) } else { "no key".into() };
        let size = name(FieldRole::Size).map_or("no size".into(), |size| format!("size {size}"));
        format!("{key}, {size}")
    }
}

fn simplified(name: &str) -> String {
    name.chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}
