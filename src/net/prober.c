/* Schedules the probes of members' addresses, runs a few at a time, and logs what they find. */
#include "net/prober.h"

#include "net/resolver.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* The first probe waits this long, so that all members do not probe a newcomer at once. */
#define FIRST_WAIT_MIN SECONDS(1)
#define FIRST_WAIT_MAX SECONDS(5)
/* After a failure, wait long enough for a brief outage to end. */
#define RETRY_WAIT_MIN SECONDS(10)
#define RETRY_WAIT_MAX SECONDS(20)
/* After a success, wait so long that hundreds of members cost a probe or two a second. */
#define REPEAT_WAIT_MIN SECONDS(240)
#define REPEAT_WAIT_MAX SECONDS(360)
/* A probe may take as long as the handshake of a link, which allows for some lost packets. */
#define PROBE_TIME SECONDS(8)
/* The most probes at once. Each has a descriptor for each of its endpoints. */
#define PROBES_MAX 8
/* This many probes must fail in a row, since a single one may just have been lost. */
#define FAILURES_MIN 2

/* A member that is probed now and then. */
struct probe_target {
	TAILQ_ENTRY(probe_target) next;
	peer_id member;
	char *addresses; /* Those that `failures` is about. */
	unsigned failures;
	usec due;
	struct address_probe *probe; /* The one that is under way, or NULL. */
};

struct probe_dial {
	struct channel_owner owner;
	struct address_probe *probe;
	union endpoint endpoint;
	struct channel *channel; /* NULL once it has failed. */
};

/* One attempt at all of a member's addresses. */
struct address_probe {
	struct prober *prober;
	struct probe_target *target;
	struct resolver resolver;
	usec deadline;
	int error;         /* Why the last dial failed, or 0. */
	bool inconclusive; /* This process lacked the means for a dial. */
	unsigned dial_count;
	struct probe_dial dials[ENDPOINTS_MAX];
};

struct prober {
	struct channel_group *group;
	struct peer *peer;
	struct world *world;
	TAILQ_HEAD(, probe_target) targets;
	struct probe_target **by_member; /* Peer n is at n - 1. NULL if it is not probed. */
	uint32_t member_count;
	unsigned probes;
};

static const struct profile *profile_of(const struct prober *prober, peer_id member)
{
	static const struct profile NOBODY;
	const struct member *found = view_member(peer_view(prober->peer), member);

	return found ? &found->profile : &NOBODY;
}

static struct probe_target *target_of(const struct prober *prober, peer_id member)
{
	return member >= 1 && member <= prober->member_count ? prober->by_member[member - 1] : NULL;
}

static void schedule(const struct prober *prober, struct probe_target *target, usec least, usec most)
{
	uint64_t number;

	random_bytes(&number, sizeof(number));
	target->due = prober->world->now(prober->world) + least + (usec)(number % (uint64_t)(most - least));
}

static void end_probe(struct address_probe *probe)
{
	if (!probe)
		return;
	for (unsigned i = 0; i < probe->dial_count; i++)
		channel_close(probe->dials[i].channel);
	resolver_clear(&probe->resolver);
	probe->target->probe = NULL;
	probe->prober->probes--;
	free(probe);
}

/* If the failures have been warned of, `news` tells the log why the warning no longer holds. */
static void clear_failures(const struct prober *prober, struct probe_target *target, const char *news)
{
	char line[256];

	if (target->failures >= FAILURES_MIN) {
		snprintf(line, sizeof(line), "address of %s: %s", profile_of(prober, target->member)->name,
			 news);
		prober->world->log(prober->world, SEVERITY_INFO, line);
	}
	target->failures = 0;
}

static const char *failure_text(int error)
{
	switch (error) {
	case 0:
		return "it resolves to no address";
	case -EKEYREJECTED:
		return "another peer answers there";
	case -EPROTO:
		return "another program answers there";
	default:
		return strerror(-error);
	}
}

static void count_failure(const struct prober *prober, struct probe_target *target, int error)
{
	char line[ADDRESSES_MAX + 256];

	if (target->failures >= FAILURES_MIN || ++target->failures < FAILURES_MIN)
		return;
	snprintf(line, sizeof(line),
		 "address of %s: cannot dial %s: %s; check its --advertise, and the firewalls on the way",
		 profile_of(prober, target->member)->name, target->addresses, failure_text(error));
	prober->world->log(prober->world, SEVERITY_WARNING, line);
}

static void fail_probe(struct address_probe *probe, int error)
{
	if (!probe->inconclusive)
		count_failure(probe->prober, probe->target, error);
	schedule(probe->prober, probe->target, RETRY_WAIT_MIN, RETRY_WAIT_MAX);
	end_probe(probe);
}

static void on_broken(struct channel_owner *owner, int error)
{
	struct probe_dial *dial = CONTAINER_OF(owner, struct probe_dial, owner);

	channel_close(dial->channel);
	dial->channel = NULL;
	dial->probe->error = error;
}

/* This closes the channel in either case, so it never receives a message. */
static void on_opened(struct channel_owner *owner)
{
	struct probe_dial *dial = CONTAINER_OF(owner, struct probe_dial, owner);
	struct address_probe *probe = dial->probe;
	const struct profile *profile = profile_of(probe->prober, probe->target->member);

	if (memcmp(channel_key(dial->channel), profile->key, KEY_SIZE) != 0) {
		on_broken(owner, -EKEYREJECTED);
		return;
	}
	clear_failures(probe->prober, probe->target, "it can be dialled now");
	schedule(probe->prober, probe->target, REPEAT_WAIT_MIN, REPEAT_WAIT_MAX);
	end_probe(probe);
}

static void dial_once(struct address_probe *probe, const union endpoint *endpoint)
{
	for (unsigned i = 0; i < probe->dial_count; i++)
		if (endpoint_equal(&probe->dials[i].endpoint, endpoint))
			return;
	if (probe->dial_count == COUNT(probe->dials))
		return;
	struct probe_dial *dial = &probe->dials[probe->dial_count++];

	*dial = (struct probe_dial){
		.owner = {.opened = on_opened, .broken = on_broken}, .probe = probe, .endpoint = *endpoint};
	int error = channel_dial(probe->prober->group, endpoint, &dial->owner, &dial->channel);

	if (error < 0)
		probe->error = error;
	probe->inconclusive |= is_shortage(-error);
}

/* Dial the endpoints that are known by now, and fail the probe if none can still answer. */
static void advance_probe(struct address_probe *probe, usec now)
{
	struct endpoints endpoints;

	resolver_get(&probe->resolver, probe->target->addresses, now, &endpoints);
	for (unsigned i = 0; i < endpoints.count; i++)
		dial_once(probe, &endpoints.at[i]);
	bool waiting = probe->resolver.lookup;

	for (unsigned i = 0; i < probe->dial_count; i++)
		waiting = waiting || probe->dials[i].channel;
	if (!waiting)
		fail_probe(probe, probe->error);
	else if (now >= probe->deadline)
		fail_probe(probe, -ETIMEDOUT);
}

static void start_probe(struct prober *prober, struct probe_target *target, usec now)
{
	struct address_probe *probe = target->probe = allocate(sizeof(*probe));

	probe->prober = prober;
	probe->target = target;
	probe->deadline = now + PROBE_TIME;
	prober->probes++;
	advance_probe(probe, now);
}

/* Start anew if the member advertises other addresses than those that were probed. */
static void follow_addresses(struct prober *prober, struct probe_target *target)
{
	const char *addresses = profile_of(prober, target->member)->addresses;

	if (target->addresses && strcmp(addresses, target->addresses) == 0)
		return;
	end_probe(target->probe);
	clear_failures(prober, target, "it has changed, and will be checked again");
	free(target->addresses);
	target->addresses = duplicate(addresses, strlen(addresses) + 1);
	target->due = NEVER;
	if (*addresses)
		schedule(prober, target, FIRST_WAIT_MIN, FIRST_WAIT_MAX);
}

/* Find the target that has been due the longest, so that members whose probes time out starve no others. */
static struct probe_target *next_due(const struct prober *prober, usec now)
{
	struct probe_target *target, *first = NULL;

	TAILQ_FOREACH (target, &prober->targets, next)
		if (!target->probe && target->due <= now && (!first || target->due < first->due))
			first = target;
	return first;
}

void prober_run(struct prober *prober, bool view_changed, usec now)
{
	struct probe_target *target;

	TAILQ_FOREACH (target, &prober->targets, next) {
		if (view_changed)
			follow_addresses(prober, target);
		if (target->probe)
			advance_probe(target->probe, now);
	}
	for (unsigned room = PROBES_MAX - prober->probes; room > 0 && (target = next_due(prober, now));
	     room--)
		start_probe(prober, target, now);
}

void prober_add(struct prober *prober, peer_id other)
{
	if (target_of(prober, other))
		return;
	if (other > prober->member_count)
		prober->by_member = reallocate(prober->by_member, other, sizeof(struct probe_target *));
	while (prober->member_count < other)
		prober->by_member[prober->member_count++] = NULL;
	struct probe_target *target = prober->by_member[other - 1] = allocate(sizeof(*target));

	target->member = other;
	TAILQ_INSERT_TAIL(&prober->targets, target, next);
	follow_addresses(prober, target);
}

static void free_target(struct prober *prober, struct probe_target *target)
{
	end_probe(target->probe);
	prober->by_member[target->member - 1] = NULL;
	TAILQ_REMOVE(&prober->targets, target, next);
	free(target->addresses);
	free(target);
}

void prober_remove(struct prober *prober, peer_id other)
{
	struct probe_target *target = target_of(prober, other);

	if (!target)
		return;
	clear_failures(prober, target, "it is not checked while the link is down");
	free_target(prober, target);
}

bool prober_cannot_dial(const struct prober *prober, peer_id other)
{
	const struct probe_target *target = target_of(prober, other);

	return target && target->failures >= FAILURES_MIN;
}

struct prober *prober_new(struct channel_group *group, struct peer *peer, struct world *world)
{
	struct prober *prober = allocate(sizeof(*prober));

	*prober = (struct prober){.group = group, .peer = peer, .world = world};
	TAILQ_INIT(&prober->targets);
	return prober;
}

void prober_free(struct prober *prober)
{
	struct probe_target *target, *following;

	TAILQ_FOREACH_SAFE (target, &prober->targets, next, following)
		free_target(prober, target);
	free(prober->by_member);
	free(prober);
}
