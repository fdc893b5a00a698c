//! Watches one `pam_authenticate` from its first line to its verdict, whichever way the stack goes.
//!
//! For that time two of libpam's items are ours. The conversation shows each answer that is typed
//! unseen, whichever module asked. The function that stands in for the pause after a failure is given
//! the verdict, of a success too (pam_fail_delay(3)).

use std::{
    cell::Cell,
    ffi::{CStr, c_char, c_int, c_uint, c_void},
    mem,
    panic::{self, AssertUnwindSafe},
    ptr, slice, thread,
    time::Duration,
};

use zeroize::{Zeroize, Zeroizing};

use crate::ffi::{
    self, Handle, PAM_PROMPT_ECHO_OFF, PAM_SUCCESS, copy, pam_get_item, pam_set_item,
};

// From Linux-PAM's <security/_pam_types.h>.
const PAM_CONV: c_int = 5;
const PAM_FAIL_DELAY: c_int = 10;
const PAM_CONV_ERR: c_int = 19;

/// Names the layout of [`Watch`] too: change them together.
const WATCH: &CStr = c"avouch watch 1";

/// What is to hear of the run.
#[derive(Clone, Copy)]
pub(crate) struct Listener {
    /// Says whether a secret may be asked for at all.
    pub(crate) may_ask: fn(&Handle) -> bool,
    /// Says whether the module that asked for this answer may have it.
    pub(crate) on_answer: fn(&Handle, &[u8]) -> bool,
    /// Hears whether the whole stack has accepted.
    pub(crate) on_verdict: fn(&Handle, bool),
}

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    unused: c_int,
}

type Converse =
    unsafe extern "C" fn(c_int, *const *const Message, *mut *mut Response, *mut c_void) -> c_int;

#[repr(C)]
#[derive(Clone, Copy)]
struct Conversation {
    function: Option<Converse>,
    data: *mut c_void,
}

/// Given a stack's verdict, the microseconds to pause, and the conversation's data.
type Delay = unsafe extern "C" fn(c_int, c_uint, *mut c_void);

/// It lasts until `pam_end`, so a module that has kept a copy of our conversation can still use that.
#[derive(Default)]
struct Watch {
    /// The application's own items.
    conversation: Cell<Option<Conversation>>,
    delay: Cell<Option<Delay>>,
    /// Present while a run is under way.
    run: Cell<Option<(Handle, Listener)>>,
}

thread_local! {
    /// libpam's callback gets no handle, but comes on the thread that ran the stack.
    static WATCHED: Cell<*const Watch> = const { Cell::new(ptr::null()) };
}

impl Drop for Watch {
    fn drop(&mut self) {
        if ptr::eq(WATCHED.get(), self) {
            WATCHED.set(ptr::null());
        }
    }
}

/// Says whether a watch has begun. It has not if an earlier line of this run began one.
pub(crate) fn begin(handle: &Handle, listener: Listener) -> Option<bool> {
    // SAFETY: the handle is live, and so is its data. Nothing else is kept under this name.
    let watch: &Watch = unsafe { ffi::data(handle.pam, WATCH)?.as_ref() };
    if watch.run.get().is_some() && ptr::eq(WATCHED.get(), watch) {
        return Some(false);
    }
    let data = ptr::from_ref(watch).cast_mut().cast();
    let ours = Conversation { function: Some(converse), data };
    let our_delay = take_verdict as Delay as *const c_void;
    let pam = handle.pam.as_ptr();
    let mut delay = ptr::null();
    // SAFETY: the handle is live. The first item is null or a `Delay`, as ours is, and libpam copies
    // the second.
    unsafe {
        let theirs = conversation_of(handle)?;
        if theirs.data != data {
            watch.conversation.set(Some(theirs));
        }
        pam_get_item(pam, PAM_FAIL_DELAY, &mut delay);
        if delay != our_delay {
            watch.delay.set(mem::transmute::<*const c_void, Option<Delay>>(delay));
        }
        if pam_set_item(pam, PAM_CONV, ptr::from_ref(&ours).cast()) != PAM_SUCCESS {
            return None;
        }
        pam_set_item(pam, PAM_FAIL_DELAY, our_delay);
    }
    watch.run.set(Some((*handle, listener)));
    WATCHED.set(watch);
    Some(true)
}

fn conversation_of(handle: &Handle) -> Option<Conversation> {
    let mut item = ptr::null();
    // SAFETY: the handle is live, and this item is null or a `Conversation` that it owns.
    unsafe {
        pam_get_item(handle.pam.as_ptr(), PAM_CONV, &mut item);
        item.cast::<Conversation>().as_ref().copied()
    }
}

/// Holds the application's conversation, and fails it if the listener keeps an answer back.
///
/// # Safety
/// The arguments are as pam_conv(3) has them, and `data` is the [`Watch`] of a live handle.
unsafe extern "C" fn converse(
    count: c_int,
    messages: *const *const Message,
    responses: *mut *mut Response,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller's promise.
    let watch = unsafe { &*data.cast::<Watch>() };
    let Some(Conversation { function: Some(function), data }) = watch.conversation.get() else {
        return PAM_CONV_ERR;
    };
    let length = usize::try_from(count).unwrap_or(0);
    // SAFETY: there are `count` messages.
    let is_hidden = |at: usize| unsafe { (**messages.add(at)).style == PAM_PROMPT_ECHO_OFF };
    let Some((handle, listener)) = watch.run.get().filter(|_| (0..length).any(is_hidden)) else {
        // SAFETY: it gets what the module would have given it.
        return unsafe { function(count, messages, responses, data) };
    };
    if !(listener.may_ask)(&handle) || responses.is_null() {
        return PAM_CONV_ERR;
    }
    // SAFETY: the same. After a success there are no responses or `count`, each of which is null or a
    // string. They are from malloc(3), and ours until we return them.
    unsafe {
        let status = function(count, messages, responses, data);
        if status != PAM_SUCCESS || (*responses).is_null() {
            return status;
        }
        let answers = slice::from_raw_parts(*responses, length);
        let hidden = (0..length).filter(|at| is_hidden(*at));
        let typed: Vec<_> =
            hidden.filter_map(|at| copy(answers[at].text)).map(Zeroizing::new).collect();
        let allows = || typed.iter().all(|answer| (listener.on_answer)(&handle, answer));
        if panic::catch_unwind(AssertUnwindSafe(allows)).unwrap_or(false) {
            return status;
        }
        for answer in answers.iter().filter(|answer| !answer.text.is_null()) {
            slice::from_raw_parts_mut(answer.text, libc::strlen(answer.text)).zeroize();
            libc::free(answer.text.cast());
        }
        libc::free(responses.replace(ptr::null_mut()).cast());
    }
    PAM_CONV_ERR
}

/// Puts both items back, tells the listener, and then pauses as the application or libpam would have.
///
/// # Safety
/// Only libpam calls this, at the end of the `pam_authenticate` that [`WATCHED`] describes.
unsafe extern "C" fn take_verdict(status: c_int, microseconds: c_uint, mut data: *mut c_void) {
    // SAFETY: `pam_end` would have cleared it.
    let watch = unsafe { WATCHED.replace(ptr::null()).as_ref() };
    let delay = watch.and_then(|watch| watch.delay.get());
    if let Some(watch) = watch
        && let Some((handle, listener)) = watch.run.take()
    {
        let pam = handle.pam.as_ptr();
        // Another module may have put a conversation of its own around ours, which then stays.
        let theirs = watch.conversation.get().filter(|_| ptr::eq(data.cast(), watch));
        // SAFETY: the handle is live, and each item gets what it had.
        unsafe {
            pam_set_item(pam, PAM_FAIL_DELAY, delay.map_or(ptr::null(), |delay| delay as _));
            if let Some(theirs) = theirs {
                pam_set_item(pam, PAM_CONV, ptr::from_ref(&theirs).cast());
                data = theirs.data;
            }
        }
        // After a panic the turn lapses, and so counts as a failure.
        let tell = || (listener.on_verdict)(&handle, status == PAM_SUCCESS);
        let _ = panic::catch_unwind(AssertUnwindSafe(tell));
    }
    match delay {
        // SAFETY: it gets what libpam would have given it.
        Some(delay) => unsafe { delay(status, microseconds, data) },
        None if status != PAM_SUCCESS => thread::sleep(Duration::from_micros(microseconds.into())),
        None => {}
    }
}
