//! Holding attempts, in simulated time.

use avouch_protocol::{ServiceName, Source};
use futures_util::future::join_all;

use super::*;
use crate::state::tests::account;

async fn guesses() -> (tempfile::TempDir, Guesses) {
    let folder = tempfile::tempdir().unwrap();
    let (store, (state, uplink)) = (Store::open(folder.path()).unwrap(), Uplink::away().await);
    (folder, Guesses::new(&store, state, uplink, Arc::new(Spool::new(&store))))
}

fn attempt() -> Attempt {
    let source = Source::Network { address: [192, 0, 2, 7].into() };
    Attempt {
        reporter: 0,
        subject: Subject::Account(account("pat", 1000)),
        service: ServiceName::ssh(),
        source,
    }
}

/// A gateway that answers requests for a turn from this list.
fn answer_turns(guesses: &Guesses, replies: impl Iterator<Item = Reply> + Send + 'static) {
    let mut replies = replies;
    guesses.uplink.connect_to(move |_| replies.next());
}

#[tokio::test(start_paused = true)]
async fn attempts_are_held_for_five_seconds_of_penalties_and_then_told_the_wait() {
    let (_folder, guesses) = guesses().await;
    let wait = |seconds| Reply::Wait { wait: Span::seconds(seconds) };
    let granted = || Reply::Granted;
    answer_turns(&guesses, [wait(1), granted(), wait(2), granted(), wait(4), wait(4)].into_iter());

    let start = Instant::now();
    let results =
        join_all((0..4).map(|_| guesses.take_turn((attempt(), Checker::Host), || false))).await;

    let waits: Vec<_> = results.into_iter().map(Result::err).collect();
    assert_eq!(
        waits,
        [None, None, Some(Denial::Wait(Span::seconds(4))), Some(Denial::Wait(Span::seconds(4)))]
    );
    assert_eq!(start.elapsed().as_secs(), 3);
    guesses.spool.flush_counts();
    assert!(matches!(guesses.spool.reports()[..], [Report::Throttled { count: 2, .. }]));
}

#[tokio::test(start_paused = true)]
async fn queueing_ends_after_a_minute() {
    let (_folder, guesses) = guesses().await;
    answer_turns(&guesses, std::iter::repeat(Reply::Queued));
    let start = Instant::now();
    assert!(guesses.take_turn((attempt(), Checker::Host), || false).await.is_err());
    assert_eq!(start.elapsed().as_secs(), 60);
}

#[tokio::test(start_paused = true)]
async fn with_no_gateway_fifty_right_passwords_are_checked_one_by_one_in_order() {
    let (_folder, guesses) = guesses().await;
    let (guesses, order) = (&guesses, &Mutex::new(Vec::new()));
    join_all((0..50).map(|n| async move {
        sleep(Duration::from_millis(n)).await;
        let turn = guesses.take_turn((attempt(), Checker::Host), || false).await.unwrap();
        lock(order).push(n);
        sleep(Duration::from_millis(300)).await;
        lock(order).push(n);
        guesses.finish(turn, 0, true).unwrap();
    }))
    .await;
    assert!(lock(order).iter().copied().eq((0..50).flat_map(|n| [n, n])));
}

#[tokio::test(start_paused = true)]
async fn failures_on_the_gateways_turns_still_count_once_it_is_away() {
    let (_folder, guesses) = guesses().await;
    answer_turns(&guesses, std::iter::repeat(Reply::Granted));
    for _ in 0..7 {
        let turn = guesses.take_turn((attempt(), Checker::Host), || false).await.unwrap();
        guesses.finish(turn, 0, false).unwrap();
    }
    guesses.uplink.close();
    let denial = guesses.take_turn((attempt(), Checker::Host), || false).await;
    assert!(matches!(denial, Err(Denial::Wait(wait)) if wait > Span::seconds(5)));
}

#[tokio::test(start_paused = true)]
async fn a_turn_with_no_result_fails_once_and_only_its_holder_can_end_it_sooner() {
    let (_folder, guesses) = guesses().await;
    let turn = guesses.take_turn((attempt(), Checker::Host), || false).await.unwrap();
    assert_eq!(guesses.finish(turn, 1000, true), Err(Refusal::NotPermitted));

    guesses.expire(Timestamp::now() + TURN_LENGTH);
    guesses.finish(turn, 0, true).unwrap();
    assert!(matches!(guesses.spool.reports()[..], [Report::Guess { passed: false, .. }]));
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_has_left_takes_no_turn() {
    let (_folder, guesses) = guesses().await;
    assert!(guesses.take_turn((attempt(), Checker::Host), || true).await.is_err());
    assert!(lock(&guesses.open).is_empty());
}

#[tokio::test(start_paused = true)]
async fn failures_that_a_returning_gateway_has_not_heard_of_still_count() {
    let (_folder, guesses) = guesses().await;
    let turn = guesses.take_turn((attempt(), Checker::Host), || false).await.unwrap();
    guesses.finish(turn, 0, false).unwrap();

    answer_turns(&guesses, std::iter::repeat(Reply::Granted));
    assert!(matches!(
        guesses.ask((&attempt(), Checker::Host), Id::random()).await,
        Answer::Wait(_)
    ));
}

#[tokio::test(start_paused = true)]
async fn a_result_names_its_turn_in_case_a_gateway_granted_it_unheard() {
    let (_folder, guesses) = guesses().await;
    let id = guesses.take_turn((attempt(), Checker::Host), || false).await.unwrap();
    guesses.finish(id, 0, true).unwrap();
    assert!(
        matches!(guesses.spool.reports()[..], [Report::Guess { turn, .. }] if turn == Some(id))
    );
}

#[tokio::test(start_paused = true)]
async fn no_gateway_keeps_root_from_the_console_but_wrong_passwords_there_still_cost_time() {
    let (_folder, guesses) = guesses().await;
    answer_turns(&guesses, std::iter::repeat(Reply::Wait { wait: Span::days(1) }));
    let (root, console) = (
        Subject::Account(account("root", 0)),
        Source::Console { terminal: "tty1".parse().unwrap() },
    );
    let take = async |attempt| guesses.take_turn((attempt, Checker::Host), || false).await;
    assert!(take(Attempt { subject: root.clone(), ..attempt() }).await.is_err());
    assert!(take(Attempt { source: console.clone(), ..attempt() }).await.is_err());

    let at_console = Attempt { subject: root, source: console, ..attempt() };
    guesses.finish(take(at_console.clone()).await.unwrap(), 0, false).unwrap();
    let next = guesses.ask((&at_console, Checker::Host), Id::random()).await;
    assert!(matches!(next, Answer::Wait(wait) if wait <= Span::seconds(1)));
}
