/* Tests links and joins over real TLS on loopback, with a stand-in for the core and a clock that the test
 * moves. */
#include "copse/net/join.h"
#include "copse/net/mesh.h"

#include <dlfcn.h>
#include <errno.h>
#include <event2/event.h>
#include <openssl/ssl.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <cmocka.h>

#define MEMBERS 2
#define JOINS_MAX 32
#define TIMEOUT_SECONDS 30 /* This is real time. Only a failing test waits so long. */
#define RUN_UNTIL(condition, step)                                                                           \
	for (time_t end = time(NULL) + TIMEOUT_SECONDS; !(condition); turn(step))                            \
	assert_true(time(NULL) < end)

struct peer {
	struct world world;
	usec ahead; /* How far this peer's clock is ahead of the fixture's. */
	peer_id self;
	struct mesh *mesh;
	int listener;
	bool linked, deaf;
	unsigned ups, messages, signs_of_life;
	size_t first_size, bytes;
};

static struct {
	struct event_base *base;
	struct event *flush_timer;
	usec now;
	struct identity *identities[MEMBERS];
	struct member members[MEMBERS];
	struct view view;
	struct peer a, b, duplicate;
	int verdict; /* The council's answer to a newcomer. */
	unsigned admissions;
	bool undecided; /* The council keeps each call without answering. */
	struct call *kept[JOINS_MAX];
	uint8_t digest[DIGEST_SIZE];
	unsigned key_updates[2]; /* Received by the dialling side, and by the accepting side. */
} fixture;

static void on_tls_message(int sent, int version, int type, const void *bytes, size_t size, SSL *ssl,
			   void *unused)
{
	(void)version, (void)size, (void)unused;
	if (!sent && type == SSL3_RT_HANDSHAKE && *(const uint8_t *)bytes == SSL3_MT_KEY_UPDATE)
		fixture.key_updates[SSL_is_server(ssl)]++;
}

/* This wraps OpenSSL's own function, so that the test sees the messages of TLS. */
SSL *SSL_new(SSL_CTX *ctx)
{
	SSL *(*real)(SSL_CTX *);

	*(void **)&real = dlsym(RTLD_NEXT, "SSL_new");
	SSL_CTX_set_msg_callback(ctx, on_tls_message);
	return real(ctx);
}

peer_id peer_self(const struct peer *peer)
{
	return peer->self;
}

const struct view *peer_view(const struct peer *peer)
{
	(void)peer;
	return &fixture.view;
}

bool peer_hears_directly(const struct peer *peer, peer_id other)
{
	(void)other;
	return peer->linked && !peer->deaf && peer->messages > 0;
}

static void send_bytes(struct peer *peer, enum lane lane, size_t size)
{
	struct buffer *message = buffer_new(size);

	memset(message->data, (int)(size % 251), size);
	mesh_send(peer->mesh, MEMBERS + 1 - peer->self, lane, message);
	buffer_unref(message);
}

void peer_link_up(struct peer *peer, peer_id other)
{
	assert_int_equal(other, MEMBERS + 1 - peer->self);
	assert_false(peer->linked);
	peer->linked = true;
	peer->ups++;
	peer->messages = 0;
	send_bytes(peer, LANE_CONTROL, 0);
}

void peer_link_down(struct peer *peer, peer_id other)
{
	(void)other;
	assert_true(peer->linked);
	peer->linked = false;
}

void peer_link_active(struct peer *peer, peer_id other)
{
	(void)other;
	assert_true(peer->linked);
	peer->signs_of_life++;
}

int peer_receive(struct peer *peer, peer_id from, struct buffer *bytes)
{
	(void)from;
	assert_true(peer->linked);
	if (bytes->size > 0) {
		assert_int_equal(bytes->data[0], bytes->size % 251);
		assert_int_equal(memcmp(bytes->data, bytes->data + 1, bytes->size - 1), 0);
	}
	peer->messages++;
	peer->bytes += bytes->size;
	if (!peer->first_size)
		peer->first_size = bytes->size;
	return 0;
}

void peer_admit(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct profile *profile,
		struct call *call)
{
	(void)peer;
	assert_string_equal(profile->name, "new");
	memcpy(fixture.digest, digest, DIGEST_SIZE);
	assert_true(fixture.admissions < JOINS_MAX);
	fixture.kept[fixture.admissions++] = call;
	if (!fixture.undecided)
		call->done(call, fixture.verdict);
}

void peer_cancel(struct peer *peer, struct call *call)
{
	(void)peer, (void)call;
	fail();
}

static usec clock_now(struct world *world)
{
	return fixture.now + CONTAINER_OF(world, struct peer, world)->ahead;
}

static void discard(struct world *world, enum severity severity, const char *line)
{
	(void)world, (void)severity, (void)line;
}

static const struct world world = {.now = clock_now, .log = discard};

static void flush_all(int fd, short what, void *argument)
{
	struct peer *peers[] = {&fixture.a, &fixture.b, &fixture.duplicate};

	(void)fd, (void)what, (void)argument;
	for (size_t i = 0; i < COUNT(peers); i++)
		if (peers[i]->mesh)
			mesh_flush(peers[i]->mesh, clock_now(&peers[i]->world));
}

static void turn(usec step)
{
	fixture.now += step;
	event_base_loop(fixture.base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
	flush_all(-1, 0, NULL);
}

static void run_for(usec time)
{
	for (usec end = fixture.now + time; fixture.now < end;)
		turn(MILLISECONDS(1));
}

static void start(struct peer *peer, peer_id self, bool advertised)
{
	union endpoint bound = {.v6 = {0}};

	*peer = (struct peer){.world = world,
			      .self = self,
			      .listener = address_listen(&(struct address){"127.0.0.1", 0}, false)};
	assert_int_equal(getsockname(peer->listener, &bound.any, &(socklen_t){sizeof(bound)}), 0);
	if (advertised)
		endpoint_format(&bound, fixture.members[self - 1].profile.addresses);
	peer->mesh =
		mesh_open(fixture.base, fixture.identities[self - 1], peer->listener, peer, &peer->world);
}

static void start_without_a_port(struct peer *peer, peer_id self)
{
	*peer = (struct peer){.world = world, .self = self, .listener = -1};
	*fixture.members[self - 1].profile.addresses = '\0';
	peer->mesh = mesh_open(fixture.base, fixture.identities[self - 1], -1, peer, &peer->world);
}

static void stop(struct peer *peer)
{
	if (!peer->mesh)
		return;
	mesh_close(peer->mesh);
	if (peer->listener >= 0)
		close(peer->listener);
	peer->mesh = NULL;
}

static int set_up(void **unused)
{
	(void)unused;
	memset(&fixture, 0, sizeof(fixture));
	fixture.base = event_base_new();
	fixture.flush_timer = event_new(fixture.base, -1, EV_PERSIST, flush_all, NULL);
	event_add(fixture.flush_timer, &(struct timeval){.tv_usec = 1000});
	fixture.now = SECONDS(1);
	fixture.view = (struct view){.index = 1, .member_count = MEMBERS, .members = fixture.members};
	for (size_t i = 0; i < MEMBERS; i++) {
		fixture.identities[i] = identity_generate();
		fixture.members[i].profile.name[0] = (char)('a' + i);
		memcpy(fixture.members[i].profile.key, identity_key(fixture.identities[i]), KEY_SIZE);
	}
	start(&fixture.a, 1, true);
	start(&fixture.b, 2, true);
	RUN_UNTIL(fixture.a.messages && fixture.b.messages, 0);
	run_for(SECONDS(1));
	return 0;
}

static int tear_down(void **unused)
{
	(void)unused;
	stop(&fixture.a);
	stop(&fixture.b);
	stop(&fixture.duplicate);
	for (size_t i = 0; i < MEMBERS; i++)
		identity_free(fixture.identities[i]);
	event_free(fixture.flush_timer);
	event_base_free(fixture.base);
	return 0;
}

static enum mesh_status status_of(const struct peer *peer)
{
	peer_id by;

	return mesh_status(peer->mesh, &by);
}

static void crossed_dials_settle_on_one_link(void **state)
{
	(void)state;
	run_for(SECONDS(20));
	assert_true(fixture.a.linked && fixture.b.linked);
	assert_int_equal(fixture.a.ups, 1);
	assert_int_equal(fixture.b.ups, 1);
}

static void bulk_arrives_whole_and_control_gets_there_first(void **state)
{
	(void)state;
	for (int i = 0; i < 8; i++)
		send_bytes(&fixture.a, LANE_BULK, MESSAGE_MAX);
	turn(0);
	send_bytes(&fixture.a, LANE_CONTROL, 7);
	RUN_UNTIL(fixture.b.bytes == 8 * MESSAGE_MAX + 7, 0);
	assert_int_equal(fixture.b.first_size, 7);
	assert_int_equal(mesh_backlog(fixture.a.mesh, 2, LANE_BULK), 0);
}

static void the_core_learns_of_a_message_that_is_still_coming(void **state)
{
	unsigned before = fixture.b.signs_of_life;

	(void)state;
	send_bytes(&fixture.a, LANE_BULK, MESSAGE_MAX);
	RUN_UNTIL(fixture.b.signs_of_life > before, 0);
	assert_int_equal(fixture.b.bytes, 0);
}

static void exchange(size_t size)
{
	size_t at_a = fixture.a.bytes + size, at_b = fixture.b.bytes + size;

	send_bytes(&fixture.a, LANE_BULK, size);
	send_bytes(&fixture.b, LANE_BULK, size);
	RUN_UNTIL(fixture.a.bytes == at_a && fixture.b.bytes == at_b, 0);
}

/* Only a's clock moves, so b is like a peer that never asks for new keys. */
static void one_side_renews_the_keys_of_both_directions_every_hour(void **state)
{
	(void)state;
	for (unsigned halves = 1; halves <= 6; halves++) {
		fixture.a.ahead += SECONDS(1800);
		turn(0);
		exchange(KIB);
		exchange(KIB);
		assert_int_equal(fixture.key_updates[0], halves / 2);
		assert_int_equal(fixture.key_updates[1], halves / 2);
	}
	assert_int_equal(fixture.a.ups + fixture.b.ups, 2);
}

static void keys_are_renewed_in_the_middle_of_heavy_traffic(void **state)
{
	(void)state;
	while (fixture.a.bytes < 160 * MIB) {
		if (fixture.a.bytes < 120 * MIB)
			assert_int_equal(fixture.key_updates[0] + fixture.key_updates[1], 0);
		fixture.now += MILLISECONDS(200);
		exchange(MESSAGE_MAX);
	}
	assert_in_range(fixture.key_updates[0], 1, 2);
	assert_in_range(fixture.key_updates[1], 1, 2);
	assert_int_equal(fixture.a.ups + fixture.b.ups, 2);
}

static void a_queue_without_end_drops_the_link_and_it_comes_back(void **state)
{
	(void)state;
	for (int i = 0; i < 20; i++)
		send_bytes(&fixture.a, LANE_BULK, MESSAGE_MAX);
	RUN_UNTIL(fixture.a.ups == 2 && fixture.b.ups == 2, MILLISECONDS(1));
	assert_int_equal(fixture.b.bytes, 0);
}

static void a_link_that_either_side_does_not_hear_is_soon_replaced(void **state)
{
	struct peer *sides[] = {&fixture.a, &fixture.b};

	(void)state;
	for (unsigned i = 0; i < COUNT(sides); i++) {
		/* Time then stands still, well short of when the link would be dropped outright. */
		sides[i]->deaf = true;
		turn(SECONDS(1));
		RUN_UNTIL(fixture.a.ups == 2 + i && fixture.b.ups == 2 + i, 0);
		sides[i]->deaf = false;
		run_for(SECONDS(1));
	}
}

/* Peer b's clock runs ahead, so to peer a its hello looks like one that was sent before the link came up. */
static void a_hello_that_is_older_than_the_link_does_not_replace_it(void **state)
{
	(void)state;
	fixture.b.deaf = true;
	turn(SECONDS(1));
	RUN_UNTIL(fixture.a.ups == 2 && fixture.b.ups == 2 && fixture.a.messages, 0);
	fixture.b.deaf = false;
	RUN_UNTIL(fixture.b.messages, 0);
	run_for(MILLISECONDS(300));
	fixture.b.deaf = true;
	fixture.b.ahead = SECONDS(1);
	run_for(MILLISECONDS(300));
	assert_int_equal(fixture.a.ups, 2);
	RUN_UNTIL(fixture.a.ups == 3, MILLISECONDS(1));
}

static void a_member_at_a_new_address_is_found(void **state)
{
	(void)state;
	stop(&fixture.a);
	start(&fixture.a, 1, false);
	RUN_UNTIL(fixture.a.messages && fixture.b.ups == 2, MILLISECONDS(1));
}

/* Each id takes a turn without a port, since the lower id decides which link is kept. */
static void a_member_with_no_port_dials_and_its_link_carries_both_ways(void **state)
{
	struct peer *sides[] = {&fixture.a, &fixture.b};

	(void)state;
	for (peer_id self = 1; self <= MEMBERS; self++) {
		struct peer *edge = sides[self - 1], *mirror = sides[MEMBERS - self];

		stop(edge);
		stop(mirror);
		start_without_a_port(edge, self);
		start(mirror, MEMBERS + 1 - self, true);
		RUN_UNTIL(edge->messages && mirror->messages, MILLISECONDS(1));
		send_bytes(edge, LANE_BULK, MIB);
		send_bytes(mirror, LANE_DATA, 2 * MIB);
		RUN_UNTIL(mirror->bytes == MIB && edge->bytes == 2 * MIB, 0);

		/* The mirror cannot dial the edge, so the edge must replace a link that the mirror has
		 * dropped. */
		mirror->deaf = true;
		RUN_UNTIL(!mirror->linked, MILLISECONDS(1));
		mirror->deaf = false;
		RUN_UNTIL(edge->ups == 2 && mirror->ups == 2, MILLISECONDS(1));
	}
}

static void a_member_with_no_port_soon_finds_one_that_had_left(void **state)
{
	(void)state;
	stop(&fixture.a);
	stop(&fixture.b);
	fixture.members[0].state = MEMBER_LEFT;
	start_without_a_port(&fixture.b, 2);
	run_for(SECONDS(30));
	start(&fixture.a, 1, true);
	turn(SECONDS(1));
	RUN_UNTIL(fixture.a.messages && fixture.b.messages, 0);
}

static void a_duplicate_is_refused_while_the_first_is_heard(void **state)
{
	(void)state;
	for (peer_id self = 1; self <= MEMBERS; self++) {
		start(&fixture.duplicate, self, false);
		RUN_UNTIL(status_of(&fixture.duplicate) == MESH_DUPLICATE, MILLISECONDS(1));
		assert_int_equal(fixture.duplicate.messages, 0);
		stop(&fixture.duplicate);
	}
	assert_int_equal(fixture.a.ups + fixture.b.ups, 2);
	assert_int_equal(status_of(&fixture.a) + status_of(&fixture.b), MESH_OK);
}

static void a_restart_gets_in_once_the_old_link_is_silent(void **state)
{
	(void)state;
	start(&fixture.duplicate, 2, false);
	RUN_UNTIL(status_of(&fixture.duplicate) == MESH_MAYBE_DUPLICATE, MILLISECONDS(1));
	fixture.a.deaf = true;
	RUN_UNTIL(fixture.duplicate.messages, MILLISECONDS(1));
	assert_int_not_equal(status_of(&fixture.duplicate), MESH_DUPLICATE);
}

static void a_removed_member_is_disconnected_and_told(void **state)
{
	(void)state;
	fixture.members[1].state = MEMBER_REMOVED;
	fixture.view.index++;
	RUN_UNTIL(status_of(&fixture.b) == MESH_REMOVED, 0);
	stop(&fixture.b);
	start(&fixture.b, 2, false);
	RUN_UNTIL(status_of(&fixture.b) == MESH_REMOVED, MILLISECONDS(1));
	assert_false(fixture.a.linked);
	assert_int_equal(fixture.a.ups, 1);
}

static int join_through(const struct profile *contact, struct event_base *base, struct world *clock)
{
	struct identity *identity = identity_generate();
	struct profile profile = {.name = "new"};
	struct token token = {.secret = {42}};
	struct join join = {
		.token = &token, .identity = identity, .profile = &profile, .abandoned = &(bool){false}};

	memcpy(profile.key, identity_key(identity), KEY_SIZE);
	token_add_contact(&token, contact);
	int result = join_volume(&join, base, clock);

	assert_int_equal(join.view != NULL, result == 0);
	assert_int_equal(join.undecided, result == -ETIMEDOUT);
	buffer_unref(join.view);
	identity_free(identity);
	return result;
}

static int try_joining(const struct profile *contact)
{
	return join_through(contact, fixture.base, &fixture.a.world);
}

static void a_newcomer_gets_the_councils_answer(void **state)
{
	static const int VERDICTS[] = {0,       -ENOKEY,      -EKEYEXPIRED, -EKEYREJECTED,
				       -EEXIST, -EKEYREVOKED, -ENOSPC,      -ETIMEDOUT};
	uint8_t digest[DIGEST_SIZE];

	(void)state;
	for (size_t i = 0; i < COUNT(VERDICTS); i++) {
		fixture.verdict = VERDICTS[i];
		assert_int_equal(try_joining(&fixture.members[0].profile), VERDICTS[i]);
	}
	digest_of(slice_of((uint8_t[SECRET_SIZE]){42}, SECRET_SIZE), digest);
	assert_memory_equal(fixture.digest, digest, DIGEST_SIZE);
}

static void advance_clock(int fd, short what, void *argument)
{
	(void)fd, (void)what, (void)argument;
	fixture.now += MILLISECONDS(1);
}

/* The member's clock stands still until the newcomer has dialled, so its first connection is closed. */
static void a_newcomer_tries_again_when_a_crowded_member_hangs_up(void **state)
{
	struct event *clock = event_new(fixture.base, -1, EV_PERSIST, advance_clock, NULL);
	union endpoint member = {.v6 = {0}};

	(void)state;
	assert_int_equal(getsockname(fixture.a.listener, &member.any, &(socklen_t){sizeof(member)}), 0);
	for (int i = 0; i < 400; i++) {
		int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

		assert_int_equal(connect(fd, &member.any, endpoint_size(&member)), 0);
		close(fd);
		turn(0);
	}
	event_add(clock, &(struct timeval){.tv_usec = 1000});
	assert_int_equal(try_joining(&fixture.members[0].profile), 0);
	assert_int_equal(fixture.admissions, 1);
	event_free(clock);
}

struct newcomer {
	struct world world;
	pthread_t thread;
	_Atomic int result; /* 1 until the join has returned. */
	bool started;
};

/* After its first reading, this clock stays just short of the 10 s for which a newcomer retries. */
static usec late_clock(struct world *clock)
{
	struct newcomer *newcomer = CONTAINER_OF(clock, struct newcomer, world);
	usec now = newcomer->started ? SECONDS(10) - 1 : 0;

	newcomer->started = true;
	return now;
}

static void *join_once(void *argument)
{
	struct newcomer *newcomer = argument;
	struct event_base *base = event_base_new();

	newcomer->result = join_through(&fixture.members[0].profile, base, &newcomer->world);
	event_base_free(base);
	return NULL;
}

static void joins_beyond_those_that_the_council_hears_at_once_are_refused(void **state)
{
	struct newcomer newcomers[JOINS_MAX + 1];

	(void)state;
	fixture.undecided = true;
	for (unsigned i = 0; i <= JOINS_MAX; i++) {
		RUN_UNTIL(fixture.admissions == i, 0);
		newcomers[i] = (struct newcomer){.world = {.now = late_clock, .log = discard}, .result = 1};
		assert_int_equal(pthread_create(&newcomers[i].thread, NULL, join_once, &newcomers[i]), 0);
	}
	RUN_UNTIL(newcomers[JOINS_MAX].result != 1, 0);
	for (unsigned i = 0; i < JOINS_MAX; i++)
		fixture.kept[i]->done(fixture.kept[i], 0);
	for (unsigned i = 0; i <= JOINS_MAX; i++) {
		RUN_UNTIL(newcomers[i].result != 1, 0);
		assert_int_equal(pthread_join(newcomers[i].thread, NULL), 0);
		assert_int_equal(newcomers[i].result, i < JOINS_MAX ? 0 : -EBUSY);
	}
}

static void the_secret_is_kept_from_a_peer_with_another_key(void **state)
{
	struct profile impostor = fixture.members[0].profile;

	(void)state;
	impostor.key[0] ^= 1;
	assert_int_equal(try_joining(&impostor), -EACCES);
	assert_int_equal(fixture.admissions, 0);
}

static void a_key_outside_the_view_gets_no_link(void **state)
{
	struct identity *member = fixture.identities[1];

	(void)state;
	stop(&fixture.b);
	fixture.identities[1] = identity_generate();
	identity_free(member);
	start(&fixture.b, 2, true);
	run_for(SECONDS(5));
	assert_int_equal(fixture.a.ups, 1);
	assert_int_equal(fixture.b.ups, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(crossed_dials_settle_on_one_link, set_up, tear_down),
		cmocka_unit_test_setup_teardown(bulk_arrives_whole_and_control_gets_there_first, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(the_core_learns_of_a_message_that_is_still_coming, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(one_side_renews_the_keys_of_both_directions_every_hour,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(keys_are_renewed_in_the_middle_of_heavy_traffic, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_queue_without_end_drops_the_link_and_it_comes_back, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_link_that_either_side_does_not_hear_is_soon_replaced,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_hello_that_is_older_than_the_link_does_not_replace_it,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_member_at_a_new_address_is_found, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_member_with_no_port_dials_and_its_link_carries_both_ways,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_member_with_no_port_soon_finds_one_that_had_left, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_duplicate_is_refused_while_the_first_is_heard, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_restart_gets_in_once_the_old_link_is_silent, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_removed_member_is_disconnected_and_told, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_newcomer_gets_the_councils_answer, set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_newcomer_tries_again_when_a_crowded_member_hangs_up, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(joins_beyond_those_that_the_council_hears_at_once_are_refused,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(the_secret_is_kept_from_a_peer_with_another_key, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(a_key_outside_the_view_gets_no_link, set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
