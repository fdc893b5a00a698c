//! The functions that libpam calls.

use std::{
    ffi::{c_char, c_int, c_void},
    panic::{self, AssertUnwindSafe},
};

use crate::{
    Verdict, account, auth,
    call::Call,
    ffi::{Handle, PAM_SUCCESS},
    password, session,
};

const PAM_PERM_DENIED: c_int = 6;
const PAM_AUTH_ERR: c_int = 7;
const PAM_NEW_AUTHTOK_REQD: c_int = 12;
const PAM_AUTHTOK_ERR: c_int = 20;
const PAM_SESSION_ERR: c_int = 14;
const PAM_IGNORE: c_int = 25;

/// Runs one step. A panic goes no further than here, and refuses: it may have cut a check short.
///
/// # Safety
/// `pam` is null or a live handle, and `argv` holds `argc` strings.
unsafe fn enter(
    (pam, flags, argc, argv): (*mut c_void, c_int, c_int, *const *const c_char),
    step: fn(&Call) -> Verdict,
    refusal: c_int,
) -> c_int {
    let verdict = panic::catch_unwind(AssertUnwindSafe(|| {
        // SAFETY: the caller's promise; the handle does not outlast this run of the stack.
        let handle = unsafe { Handle::new(pam, flags, argc, argv) }?;
        Some(step(&Call::new(&handle)))
    }));
    match verdict {
        Ok(Some(Verdict::NoObjection)) => PAM_IGNORE,
        Ok(Some(Verdict::Accept)) => PAM_SUCCESS,
        Ok(Some(Verdict::MustChange)) => PAM_NEW_AUTHTOK_REQD,
        Ok(Some(Verdict::Refuse) | None) | Err(_) => refusal,
    }
}

macro_rules! entry_points {
    ($($name:ident runs $step:expr, refusing with $refusal:ident;)*) => {$(
        /// # Safety
        /// Only libpam calls this, with a live handle and `argc` strings in `argv`.
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(
            pam: *mut c_void,
            flags: c_int,
            argc: c_int,
            argv: *const *const c_char,
        ) -> c_int {
            // SAFETY: the caller's promise.
            unsafe { enter((pam, flags, argc, argv), $step, $refusal) }
        }
    )*};
}

entry_points! {
    pam_sm_authenticate runs auth::authenticate, refusing with PAM_AUTH_ERR;
    pam_sm_setcred runs auth::set_credentials, refusing with PAM_AUTH_ERR;
    pam_sm_acct_mgmt runs account::check, refusing with PAM_PERM_DENIED;
    pam_sm_chauthtok runs password::change, refusing with PAM_AUTHTOK_ERR;
    pam_sm_open_session runs session::open, refusing with PAM_SESSION_ERR;
    pam_sm_close_session runs session::close, refusing with PAM_SESSION_ERR;
}
