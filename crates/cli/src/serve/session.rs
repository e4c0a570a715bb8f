//! Who is signed in. Sessions are kept in memory only; they expire, and their number is bounded.

use std::collections::HashMap;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::response::Redirect;
use subtle::ConstantTimeEq;

use super::{Fields, Login, Problem, link};

const IDLE_LIMIT: Duration = Duration::from_secs(30 * 60);
const AGE_LIMIT: Duration = Duration::from_secs(12 * 60 * 60);
const MAX_SESSIONS_PER_ROLE: usize = 20;
const MAX_SESSIONS: usize = 1000;

pub struct Session {
    pub id: String,
    /// The CSRF token: each form carries it, and no other site can read it.
    pub form_token: String,
    pub login: Login,
    /// How many rows `audit.coverage` had at this session's last page.
    pub uncovered: AtomicI64,
}

struct Slot {
    session: Arc<Session>,
    began: Instant,
    used: Instant,
}

#[derive(Default)]
pub struct Sessions(Mutex<HashMap<String, Slot>>);

impl Sessions {
    /// At a limit, the least recently used session ends. At the limit for one role, it is one of that role's own.
    pub fn begin(&self, login: Login, now: Instant) -> Result<Arc<Session>, getrandom::Error> {
        let session = Arc::new(Session { id: secret()?, form_token: secret()?, login, uncovered: 0.into() });
        let mut slots = self.unexpired(now);
        let is_own = |slot: &&Slot| slot.session.login.role == session.login.role;
        let role_is_full = slots.values().filter(is_own).count() >= MAX_SESSIONS_PER_ROLE;
        if role_is_full || slots.len() >= MAX_SESSIONS {
            let stalest = slots.values().filter(|slot| !role_is_full || is_own(slot)).min_by_key(|slot| slot.used);
            if let Some(id) = stalest.map(|slot| slot.session.id.clone()) {
                slots.remove(&id);
            }
        }
        slots.insert(session.id.clone(), Slot { session: session.clone(), began: now, used: now });
        Ok(session)
    }

    pub fn resume(&self, id: &str, now: Instant) -> Option<Arc<Session>> {
        let mut slots = self.unexpired(now);
        let slot = slots.get_mut(id)?;
        slot.used = now;
        Some(slot.session.clone())
    }

    pub fn end(&self, id: &str) {
        self.unexpired(Instant::now()).remove(id);
    }

    fn unexpired(&self, now: Instant) -> MutexGuard<'_, HashMap<String, Slot>> {
        let mut slots = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        slots.retain(|_, slot| now - slot.used < IDLE_LIMIT && now - slot.began < AGE_LIMIT);
        slots
    }
}

fn secret() -> Result<String, getrandom::Error> {
    let mut bytes = [0; 32];
    getrandom::getrandom(&mut bytes)?;
    Ok(audit_entry::hex(&bytes))
}

/// The session of a request that needs one. Without it the browser goes to sign in, and comes back afterwards.
#[derive(Clone)]
pub struct SignedIn(pub Arc<Session>);

impl<S: Sync> FromRequestParts<S> for SignedIn {
    type Rejection = Redirect;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Redirect> {
        parts.extensions.get().cloned().ok_or_else(|| {
            let here = parts.uri.path_and_query().map(|here| here.as_str());
            let next = here.filter(|here| parts.method == Method::GET && *here != "/");
            Redirect::to(&link("/sign-in", [("next", next.unwrap_or_default())]))
        })
    }
}

/// The fields of a form that holds its session's token.
pub struct Form(pub Fields);

impl<S: Sync> FromRequest<S> for Form {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let session = request.extensions().get::<SignedIn>().cloned();
        let fields = Fields::of_body(request).await?;
        let tokens = session.as_ref().map(|own| &own.0.form_token).zip(fields.get("token"));
        if !tokens.is_some_and(|(own, sent)| own.as_bytes().ct_eq(sent.as_bytes()).into()) {
            let hint = "Nothing was changed. Load the page again, and send it from there.";
            return Err(Problem::new(StatusCode::FORBIDDEN, "This form is not from your session", hint));
        }
        Ok(Self(fields))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn begin(sessions: &Sessions, role: &str, now: Instant) -> String {
        sessions.begin(Login { role: role.into(), password: String::new() }, now).unwrap().id.clone()
    }

    #[test]
    fn a_session_ends_when_idle_and_when_old() {
        let (sessions, start) = (Sessions::default(), Instant::now());
        let (idle, busy) = (begin(&sessions, "a", start), begin(&sessions, "a", start));
        let mut now = start + IDLE_LIMIT - SECOND;
        assert!(sessions.resume(&busy, now).is_some());
        assert!(sessions.resume(&idle, start + IDLE_LIMIT).is_none());
        while now < start + AGE_LIMIT {
            assert!(sessions.resume(&busy, now).is_some());
            now += IDLE_LIMIT / 2;
        }
        assert!(sessions.resume(&busy, now).is_none());
    }

    #[test]
    fn a_role_with_too_many_sessions_loses_only_its_own() {
        let (sessions, start) = (Sessions::default(), Instant::now());
        let (other, first) = (begin(&sessions, "other", start), begin(&sessions, "a", start + SECOND));
        let now = start + 2 * SECOND;
        (0..MAX_SESSIONS_PER_ROLE).for_each(|_| _ = begin(&sessions, "a", now));
        assert!(sessions.resume(&first, now).is_none());
        assert!(sessions.resume(&other, now).is_some());
    }

    #[test]
    fn the_number_of_sessions_is_bounded() {
        let (sessions, now) = (Sessions::default(), Instant::now());
        (0..MAX_SESSIONS + 5).for_each(|role| _ = begin(&sessions, &role.to_string(), now));
        assert_eq!(sessions.unexpired(now).len(), MAX_SESSIONS);
    }
}
