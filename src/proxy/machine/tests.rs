use fastrand::Rng;

use super::Action::*;
use super::Event::*;
use super::Withheld::*;
use super::attempt::MOST_ATTEMPTS;
use super::*;
use crate::origin::OriginError as Failure;

type Label = &'static str;

const UNAVAILABLE: StatusCode = StatusCode::SERVICE_UNAVAILABLE;
const FIRST_FETCH: FetchPlan =
    FetchPlan { form: RequestForm::Blocks, reuse: Reuse::Anything, checks_lookup: true };

/// `uses` names the occasions on which it may be sent.
fn stale(uses: &str) -> StaleCopy<Label> {
    StaleCopy {
        response: "stale",
        while_revalidating: uses.contains("revalidating"),
        on_error: uses.contains("error"),
        when_unreachable: uses.contains("unreachable"),
    }
}

fn timeout() -> RequestError {
    Failure::ReadTimeout.into()
}

fn full() -> RequestError {
    Failure::QueueFull.into()
}

fn after(rules: RequestRules, events: impl IntoIterator<Item = Event<Label>>) -> Action<Label> {
    let (mut machine, first) = Machine::start(rules);
    events.into_iter().fold(first, |_, event| machine.next(event))
}

fn plan_after(events: impl IntoIterator<Item = Event<Label>>) -> FetchPlan {
    match after(RequestRules::default(), events.into_iter().chain([Absent])) {
        Fetch(plan, None) => plan,
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_event_of_an_ordinary_request_has_its_action() {
    let error = |stale| OriginError(UNAVAILABLE, Ok("503"), stale);
    let backoff = StaleReason::RetryAfter;
    for (event, action) in [
        (Fresh("stored"), Send("stored")),
        (Absent, Fetch(FIRST_FETCH, None)),
        (Stale(stale("error, unreachable")), Fetch(FIRST_FETCH, Some("stale"))),
        (Stale(stale("revalidating")), SendStale("stale", StaleReason::WhileRevalidating)),
        (StaleDuringBackoff(stale("error")), SendStale("stale", backoff)),
        (StaleDuringBackoff(stale("revalidating")), SendStale("stale", backoff)),
        (StaleDuringBackoff(stale("unreachable")), Fetch(FIRST_FETCH, Some("stale"))),
        (Answered("own"), Send("own")),
        (Collapsed("shared"), Send("shared")),
        (error(None), Send("503")),
        (error(Some(stale("unreachable"))), Send("503")),
        (error(Some(stale("error"))), SendStale("stale", StaleReason::OriginError(UNAVAILABLE))),
        (OriginError(UNAVAILABLE, Err(Personal), None), LookUp(Reuse::OnlyStored)),
        (OriginError(UNAVAILABLE, Err(OtherCredentials), None), LookUp(Reuse::Anything)),
        (OriginUnreachable(timeout(), None), Fail(timeout())),
        (OriginUnreachable(timeout(), Some(stale(""))), Fail(timeout())),
        (
            OriginUnreachable(timeout(), Some(stale("unreachable"))),
            SendStale("stale", StaleReason::Unreachable),
        ),
        (Overloaded(full(), Some(stale("unreachable"))), Fail(full())),
        (Overloaded(full(), Some(stale("error"))), SendStale("stale", StaleReason::Overloaded)),
        (Refused(timeout()), Fail(timeout())),
        (GapFailed(timeout()), Fail(timeout())),
        (NotShared(Personal), LookUp(Reuse::OnlyStored)),
        (NotShared(OtherCredentials), LookUp(Reuse::Anything)),
        (NotShared(OtherVariant), LookUp(Reuse::Anything)),
        (CacheChanged, LookUp(Reuse::Anything)),
        (RangeMissing, PassThrough),
    ] {
        let name = format!("{event:?}");
        assert_eq!(after(RequestRules::default(), [event]), action, "{name}");
    }
}

#[test]
fn a_request_that_may_not_fetch_or_store_still_gets_hits() {
    let offline = RequestRules { only_if_cached: true, ..RequestRules::default() };
    let unstored = RequestRules { forbids_storing: true, ..RequestRules::default() };
    for (rules, miss) in [(offline, Fail(RequestError::NOT_CACHED)), (unstored, PassThrough)] {
        assert_eq!(after(rules, [Fresh("stored")]), Send("stored"));
        assert_eq!(after(rules, [Absent]), miss);
        assert_eq!(after(rules, [Stale(stale("error"))]), miss);
    }
    let bypass = RequestRules { bypasses_cache: true, ..RequestRules::default() };
    assert_eq!(after(bypass, []), PassThrough);
}

#[test]
fn other_credentials_cost_one_more_wait_at_most() {
    assert_eq!(plan_after([NotShared(OtherCredentials)]).reuse, Reuse::Anything);
    assert_eq!(
        plan_after([NotShared(OtherCredentials), NotShared(OtherCredentials)]).reuse,
        Reuse::OnlyStored
    );
}

#[test]
fn a_version_that_failed_is_avoided_and_a_second_ends_all_reuse() {
    let (first, second) = (Version::fresh(), Version::fresh());
    let once = plan_after([VersionChanged(first)]);
    assert!(!once.reuse.allows(first) && once.reuse.allows(second) && once.reuse.collapses());
    assert_eq!(once.form, RequestForm::Blocks);
    assert_eq!(plan_after([VersionChanged(first), VersionChanged(second)]).reuse, Reuse::Nothing);
}

#[test]
fn a_lost_block_costs_a_whole_fetch_unless_the_object_is_long() {
    let lost = |length| BlockLost { version: Version::fresh(), length };
    assert_eq!(plan_after([lost(Some(1 << 20))]).form, RequestForm::Whole);
    assert_eq!(plan_after([lost(None)]).form, RequestForm::Whole);
    assert_eq!(plan_after([lost(Some(1 << 30))]).form, RequestForm::Blocks);
    assert_eq!(plan_after([lost(Some(1 << 30)), lost(Some(1 << 30))]).form, RequestForm::Whole);
}

#[test]
fn a_miss_checks_its_lookup_once_and_a_revalidation_always() {
    assert!(!plan_after([CacheChanged]).checks_lookup);
    let action = after(RequestRules::default(), [CacheChanged, Stale(stale(""))]);
    assert_eq!(action, Fetch(FIRST_FETCH, Some("stale")));
}

fn any_stale(random: &mut Rng) -> StaleCopy<Label> {
    let [while_revalidating, on_error, when_unreachable] = [(); 3].map(|()| random.bool());
    StaleCopy { response: "stale", while_revalidating, on_error, when_unreachable }
}

/// Performs an action with a random result: the next event, or `None` for an answer to the client.
/// An answer is rare where there is a choice, so that long runs are common.
fn perform(action: &Action<Label>, random: &mut Rng) -> Option<Event<Label>> {
    let (version, length) = (Version::fresh(), random.bool().then(|| random.u64(..1 << 25)));
    let copy = |random: &mut Rng| random.bool().then(|| any_stale(random));
    let events = match action {
        PassThrough | Fail(_) => return None,
        LookUp(Reuse::Nothing) => vec![Absent],
        LookUp(_) => vec![
            Absent,
            Fresh("stored"),
            Stale(any_stale(random)),
            StaleDuringBackoff(any_stale(random)),
        ],
        Fetch(..) => vec![
            Answered("own"),
            Collapsed("shared"),
            OriginError(UNAVAILABLE, random.bool().then_some("503").ok_or(Personal), copy(random)),
            OriginUnreachable(timeout(), copy(random)),
            Overloaded(full(), copy(random)),
            Refused(timeout()),
            NotShared(Personal),
            NotShared(OtherCredentials),
            NotShared(OtherVariant),
            CacheChanged,
        ],
        Authorize(_) => {
            vec![Answered("allowed"), VersionChanged(version), OriginUnreachable(timeout(), None)]
        }
        Send(_) | SendStale(..) if random.u8(..8) == 0 => return None,
        Send(_) | SendStale(..) => vec![
            VersionChanged(version),
            BlockLost { version, length },
            BlockLost { version, length },
            GapFailed(timeout()),
            RangeMissing,
        ],
    };
    random.choice(events)
}

#[test]
fn every_sequence_of_events_ends_in_an_answer_within_the_rules_and_a_bound() {
    // An attempt is at most a look-up, a fetch, an authorization and a send.
    let bound = 4 * usize::from(MOST_ATTEMPTS) + 1;
    let mut longest = 0;
    for seed in 0..20_000 {
        let mut random = Rng::with_seed(seed);
        let [bypasses_cache, only_if_cached, forbids_storing, origin_authorizes] =
            [16, 8, 8, 2].map(|odds| random.u8(..odds) == 0);
        let rules =
            RequestRules { bypasses_cache, only_if_cached, forbids_storing, origin_authorizes };
        let (mut machine, mut action) = Machine::start(rules);
        for step in 1.. {
            assert!(step <= bound, "seed {seed} does not end");
            longest = longest.max(step);
            let is_allowed = match action {
                LookUp(_) => !bypasses_cache,
                Fetch(..) => !only_if_cached && !forbids_storing,
                Authorize(_) | PassThrough => !only_if_cached,
                Send("stored" | "shared") | SendStale(..) => !origin_authorizes,
                Send(_) | Fail(_) => true,
            };
            assert!(is_allowed, "seed {seed}: {action:?} under {rules:?}");
            let Some(event) = perform(&action, &mut random) else { break };
            action = machine.next(event);
        }
    }
    assert!(longest > 2 * usize::from(MOST_ATTEMPTS), "no run used up its attempts");
}
