//! The body of S3's DeleteObjects: `<Delete><Object><Key>name</Key></Object>...</Delete>`.

use xmlparser::{ElementEnd, Token, Tokenizer};

/// The text of every `Key` element. `None` for a document that another parser might read
/// differently: one that is malformed, is not UTF-8, has a DTD, or has markup within a key.
pub fn object_names(body: &[u8]) -> Option<Vec<String>> {
    let (mut names, mut open) = (Vec::<String>::new(), Vec::new());
    let mut has_root = false;
    for token in Tokenizer::from(str::from_utf8(body).ok()?) {
        let is_in_key = open.last() == Some(&"Key");
        match token.ok()? {
            Token::Text { text } if is_in_key => unescape(&line_feeds(&text), names.last_mut()?)?,
            Token::Cdata { text, .. } if is_in_key => {
                names.last_mut()?.push_str(&line_feeds(&text))
            }
            Token::ElementStart { .. }
            | Token::Comment { .. }
            | Token::ProcessingInstruction { .. }
                if is_in_key =>
            {
                return None;
            }
            Token::ElementStart { local, .. } => {
                has_root |= open.is_empty() && local == "Delete";
                names.extend((local == "Key").then(String::new));
                open.push(local.as_str());
            }
            Token::ElementEnd { end: ElementEnd::Empty, .. } => _ = open.pop(),
            Token::ElementEnd { end: ElementEnd::Close(_, local), .. } => {
                open.pop().filter(|name| local == *name)?;
            }
            Token::Declaration { encoding: Some(name), .. }
                if !name.eq_ignore_ascii_case("utf-8") =>
            {
                return None;
            }
            Token::DtdStart { .. } | Token::EmptyDtd { .. } => return None,
            _ => {}
        }
    }
    (has_root && open.is_empty()).then_some(names)
}

/// XML reads every line ending as a line feed.
fn line_feeds(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn unescape(text: &str, to: &mut String) -> Option<()> {
    let mut pieces = text.split('&');
    to.push_str(pieces.next()?);
    for piece in pieces {
        let (reference, rest) = piece.split_once(';')?;
        to.push(match reference {
            "amp" => '&',
            "lt" => '<',
            "gt" => '>',
            "quot" => '"',
            "apos" => '\'',
            _ => {
                let number = reference.strip_prefix('#')?;
                let (digits, radix) =
                    number.strip_prefix('x').map_or((number, 10), |hex| (hex, 16));
                char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
            }
        });
        to.push_str(rest);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::object_names;

    #[test]
    fn names_are_read_as_an_xml_parser_reads_them() {
        let body = "\u{feff}<?xml version='1.0' encoding='UTF-8'?>
            <s:Delete xmlns:s='urn:s3'><Quiet>true</Quiet><!-- <Key>no</Key> -->
              <Object><s:Key> a&amp;b&#13;&#xe9;\r\n</s:Key><VersionId>1</VersionId></Object>
              <Object><Key>x<![CDATA[<&amp;>]]>y</Key></Object>
            </s:Delete>";
        assert_eq!(object_names(body.as_bytes()).unwrap(), [" a&b\ré\n", "x<&amp;>y"]);
    }

    #[test]
    fn a_document_that_could_be_read_in_two_ways_is_not_read() {
        for body in [
            "",
            "<Other/>",
            "<Delete><Key>a</Key>",
            "<Delete><Key>a</Object></Delete>",
            "<Delete><Key>a<b/>c</Key></Delete>",
            "<Delete><Key>a<!-- -->c</Key></Delete>",
            "<Delete><Key>&own;</Key></Delete>",
            "<!DOCTYPE Delete [<!ENTITY a 'b'>]><Delete/>",
            "<?xml version='1.0' encoding='ISO-8859-1'?><Delete/>",
        ] {
            assert_eq!(object_names(body.as_bytes()), None, "{body}");
        }
    }
}
