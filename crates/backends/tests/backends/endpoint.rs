//! An HTTP endpoint on loopback whose answer is a function of the request.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use audit_backends::{Config, HttpConfig, HttpFormat, Route, Start};

use crate::support::{PATIENCE, Run};

pub const OK: &str = "200 OK";
/// In place of an answer: closes the connection.
pub const CUT: &str = "cut";
/// In place of an answer: says nothing.
pub const HANG: &str = "hang";

#[derive(Clone)]
pub struct Request {
    pub connection: usize,
    /// By their names in lower case.
    pub headers: HashMap<String, String>,
    pub body: String,
    pub accepted: bool,
}

pub struct Endpoint {
    pub config: HttpConfig,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Endpoint {
    /// `answer` is given the request's number and body. It returns the status, after it any header lines, and
    /// after an empty line any body.
    pub fn new(format: HttpFormat, answer: impl Fn(usize, &str) -> String + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = HttpConfig {
            url: format!("http://{}", listener.local_addr().unwrap()),
            auth_name: "Authorization".into(),
            auth: None,
            format,
            batch_size: 500,
            gzip: false,
            splunk_ack: true,
            route: Route { timeout: PATIENCE, ..Route::default() },
        };
        let endpoint = Self { config, requests: Arc::default() };
        let (requests, answer) = (endpoint.requests.clone(), Arc::new(answer));
        thread::spawn(move || {
            for (connection, stream) in listener.incoming().enumerate() {
                let (requests, answer) = (requests.clone(), answer.clone());
                thread::spawn(move || serve(&stream.ok()?, connection, &requests, &*answer));
            }
        });
        endpoint
    }

    /// Gives these answers in turn, and then takes everything.
    pub fn scripted(format: HttpFormat, answers: &[&str]) -> Self {
        let answers: Vec<_> = answers.iter().map(ToString::to_string).collect();
        Self::new(format, move |number, _| answers.get(number).map_or(OK, String::as_str).into())
    }

    pub fn run(&self) -> Run {
        Run::new(Config::of::<audit_backends::HttpBackend>(self.config.clone()), Start::New)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }

    /// The bodies that got a 2xx, and no web page.
    pub fn accepted(&self) -> Vec<String> {
        self.requests().into_iter().filter(|request| request.accepted).map(|request| request.body).collect()
    }
}

fn serve(
    mut stream: &TcpStream,
    connection: usize,
    requests: &Mutex<Vec<Request>>,
    answer: &dyn Fn(usize, &str) -> String,
) -> Option<()> {
    let mut reader = BufReader::new(stream);
    loop {
        let head = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
        let headers: HashMap<_, _> = head.filter_map(header).collect();
        let mut body = String::new();
        reader.by_ref().take(headers.get("content-length")?.parse().ok()?).read_to_string(&mut body).ok()?;
        let mut requests = requests.lock().unwrap();
        let answer = answer(requests.len(), &body);
        requests.push(Request {
            connection,
            headers,
            body,
            accepted: answer.starts_with('2') && !answer.contains("<html>"),
        });
        match answer.as_str() {
            CUT => return None,
            HANG => {}
            _ => {
                let (head, body) = answer.split_once("\r\n\r\n").unwrap_or((&answer, ""));
                let text = format!("HTTP/1.1 {head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
                stream.write_all(text.as_bytes()).ok()?;
            }
        }
    }
}
