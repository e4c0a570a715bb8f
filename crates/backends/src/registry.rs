//! The settings of each backend that takes entries out of the database.

use std::path::PathBuf;

use audit_backends::{Auth, Config, FileConfig, HttpConfig, SyslogConfig};

use crate::{Settings, Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backend {
    File,
    Syslog,
    Http,
}

impl Backend {
    pub const ALL: [Self; 3] = [Self::File, Self::Syslog, Self::Http];

    pub fn find(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|backend| backend.name() == name)
    }

    pub fn name(self) -> &'static str {
        &self.switch()["backend_".len()..]
    }

    pub const fn switch(self) -> &'static str {
        match self {
            Self::File => "backend_file",
            Self::Syslog => "backend_syslog",
            Self::Http => "backend_http",
        }
    }

    /// Whether a setting is one of this backend's, its switch apart.
    pub fn uses(self, name: &str) -> bool {
        name.split('_').next() == Some(self.name()) || (name == "tls_ca_file" && self != Self::File)
    }

    /// The settings that say where its entries go.
    pub(crate) const fn place(self) -> &'static [&'static str] {
        match self {
            Self::File => &["file_path"],
            Self::Syslog => &["syslog_host", "syslog_port", "syslog_protocol"],
            Self::Http => &["http_url"],
        }
    }

    /// The settings with which SQL could divert its entries, stall them or take from them.
    pub(crate) const fn pinned(self) -> &'static [&'static str] {
        match self {
            Self::File => &["file_path", "file_keep_days"],
            Self::Syslog => {
                &["syslog_host", "syslog_port", "syslog_protocol", "syslog_facility", "syslog_max_bytes", "tls_ca_file"]
            }
            Self::Http => &[
                "http_url",
                "tls_ca_file",
                "http_format",
                "http_timeout",
                "http_auth_name",
                "http_auth_header",
                "http_auth_header_file",
            ],
        }
    }
}

impl Settings {
    /// What a backend needs to run, or why it cannot. No default stands in for a destination that cannot be read.
    pub fn config(&self, backend: Backend) -> Result<Config, String> {
        let is_vital = |name: &str| backend.place().contains(&name) || name.contains("auth") || name == "tls_ca_file";
        if let Some((_, problem)) = self.problems().find(|(name, _)| backend.uses(name) && is_vital(name)) {
            return Err(problem.into());
        }
        let path = |name: &str| Some(self.get(name)).filter(|path| !path.is_empty()).map(PathBuf::from);
        Ok(match backend {
            Backend::File => Config::File(FileConfig {
                path: self.get("file_path").into(),
                keep_days: self.number("file_keep_days") as u32,
            }),
            Backend::Syslog => Config::Syslog(SyslogConfig {
                host: self.get("syslog_host").into(),
                port: self.number("syslog_port") as u16,
                protocol: self.get("syslog_protocol").parse()?,
                facility: self.get("syslog_facility").parse()?,
                max_bytes: self.number("syslog_max_bytes") as usize,
                tls_ca_file: path("tls_ca_file"),
            }),
            Backend::Http => Config::Http(HttpConfig {
                url: Some(self.get("http_url")).filter(|url| !url.is_empty()).ok_or("http_url is not set")?.into(),
                auth_name: self.get("http_auth_name").into(),
                auth: self.auth()?,
                format: self.get("http_format").parse()?,
                batch_size: self.number("http_batch_size") as usize,
                timeout: self.duration("http_timeout"),
                tls_ca_file: path("tls_ca_file"),
            }),
        })
    }

    /// Of the header and the file, the one from the higher layer counts, and within a layer the file.
    fn auth(&self) -> Result<Option<Auth>, String> {
        let from_sql = ["http_url", "tls_ca_file"].into_iter().find(|name| self.source(name) == Source::Database);
        if let (Some((secret, source)), Some(name)) = (self.higher_secret(), from_sql) {
            let layer = source.as_str();
            return Err(format!("{secret} comes from the {layer}, so {name} must not come from audit_set"));
        }
        let (header, file) = ("http_auth_header", "http_auth_header_file");
        Ok(if self.source(header) as u8 >= self.source(file) as u8 {
            Some(self.get(file)).filter(|path| !path.is_empty()).map(|path| Auth::File(path.into()))
        } else {
            Some(Auth::Value(self.get(header).into()))
        })
    }
}
