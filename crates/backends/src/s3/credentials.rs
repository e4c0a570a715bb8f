//! An access key, from a file in any of the forms in which AWS and MinIO hand one out.

use std::collections::BTreeMap;

/// It has no `Debug`, so that no message can hold it.
#[derive(Clone, PartialEq)]
pub struct Credentials {
    pub key_id: String,
    pub secret: String,
    pub token: Option<String>,
}

/// Each name and value, and whether it is in the profile `default` or in none.
fn pairs(text: &str) -> Vec<(bool, String, String)> {
    if let Ok(mut json) = serde_json::from_str::<BTreeMap<String, serde_json::Value>>(text) {
        let inner =
            ["Credentials", "AccessKey"].iter().find_map(|name| serde_json::from_value(json.remove(*name)?).ok());
        let texts = inner.unwrap_or(json).into_iter();
        return texts.filter_map(|(name, value)| Some((true, name, value.as_str()?.into()))).collect();
    }
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with(['#', ';']));
    let lines: Vec<_> = lines.collect();
    if let [names, values] = lines[..]
        && !names.contains(['=', ':', '['])
    {
        let cells = |line: &'_ str| line.split([',', ';', '\t']).map(String::from).collect::<Vec<_>>();
        return cells(names).into_iter().zip(cells(values)).map(|(name, value)| (true, name, value)).collect();
    }
    let mut is_default = true;
    let pair = |line: &&str| {
        is_default = if line.starts_with('[') { *line == "[default]" } else { is_default };
        let (name, value) = line.trim_start_matches("export ").split_once(['=', ':'])?;
        Some((is_default, name.into(), value.into()))
    };
    lines.iter().filter_map(pair).collect()
}

impl Credentials {
    /// Takes `~/.aws/credentials`, an environment file, or the CSV or JSON that a console offers for download.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut pairs = pairs(text);
        if pairs.iter().any(|pair| pair.0) {
            pairs.retain(|pair| pair.0);
        }
        let find = |names: &[&str]| {
            let letters = |name: &str| name.to_ascii_lowercase().replace(|it: char| !it.is_ascii_alphabetic(), "");
            let found = pairs.iter().filter(|(_, name, _)| names.contains(&letters(name).trim_start_matches("aws")));
            let mut values = found
                .map(|(.., value)| value.split(" #").next().unwrap_or_default().trim().trim_matches(['"', '\'']))
                .filter(|it| !it.is_empty());
            match (values.next(), values.next()) {
                (Some(_), Some(_)) => Err("it holds several keys; put the one to use under [default]"),
                (value, _) => Ok(value.map(String::from)),
            }
        };
        let lacking = "it must have the lines aws_access_key_id = … and aws_secret_access_key = …";
        Ok(Self {
            key_id: find(&["accesskeyid", "accesskey"])?.ok_or(lacking)?,
            secret: find(&["secretaccesskey", "secretkey"])?.ok_or(lacking)?,
            token: find(&["sessiontoken"])?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gives_the_same_key() {
        for text in [
            "aws_access_key_id = id\naws_secret_access_key = se/cr=t  # prod",
            "[other]\naws_access_key_id=x\naws_secret_access_key=y\n[default]\naws_access_key_id=id\n# old\naws_secret_access_key=se/cr=t",
            "[audit]\naws_access_key_id=id\naws_secret_access_key=se/cr=t\nregion=eu-west-1",
            "export AWS_ACCESS_KEY_ID='id'\nexport AWS_SECRET_ACCESS_KEY=\"se/cr=t\"",
            "Access key ID,Secret access key\nid,se/cr=t",
            "\"Access key ID\";\"Secret access key\"\n\"id\";\"se/cr=t\"",
            "Access Key: id\nSecret Key: se/cr=t",
            r#"{"url":"http://127.0.0.1","accessKey":"id","secretKey":"se/cr=t"}"#,
            r#"{"AccessKey": {"AccessKeyId": "id", "SecretAccessKey": "se/cr=t"}}"#,
        ] {
            let Credentials { key_id, secret, token } = Credentials::parse(text).expect(text);
            assert_eq!((&*key_id, &*secret, token), ("id", "se/cr=t", None));
        }
        let session = r#"{"Version":1,"AccessKeyId":"a","SecretAccessKey":"b","SessionToken":"c"}"#;
        assert_eq!(Credentials::parse(session).unwrap().token.as_deref(), Some("c"));
    }

    #[test]
    fn no_key_is_guessed_and_no_error_quotes_one() {
        let two = "[a]\naws_access_key_id=hush\naws_secret_access_key=hush\n[b]\naws_access_key_id=hush";
        for (text, cause) in [(two, "several keys"), ("hush", "must have"), ("aws_access_key_id=hush", "must have")] {
            let error = Credentials::parse(text).err().unwrap();
            assert!(error.contains(cause) && !error.contains("hush"), "{error}");
        }
    }
}
