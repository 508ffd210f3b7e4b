/* Tests the probes of advertised addresses through the mesh, over real TLS on loopback, with a stand-in for
 * the core and a clock that the test moves. Peer b dials peer a, which probes it. */
#include "copse/net/address.h"
#include "copse/net/mesh.h"

#include <dlfcn.h>
#include <errno.h>
#include <event2/event.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <cmocka.h>

#define MEMBERS 12
#define STEP MILLISECONDS(10)
#define TIMEOUT_SECONDS 30 /* This is real time. Only a failing test waits so long. */
#define RUN_UNTIL(condition, step)                                                                           \
	for (time_t end = time(NULL) + TIMEOUT_SECONDS; !(condition); turn(step))                            \
	assert_true(time(NULL) < end)

struct peer {
	struct world world;
	peer_id self;
	struct identity *identity;
	struct view view; /* Each has its own, so that the test decides who can dial whom. */
	struct member members[MEMBERS];
	struct mesh *mesh;
	int listener;
	char address[ADDRESS_TEXT_MAX];
	unsigned ups, downs, dials, lines, warnings, all_clears;
	char warning[KIB];
};

static struct {
	struct event_base *base;
	usec now;
	struct peer peers[MEMBERS];
	struct peer *running; /* The peer whose mesh is being flushed. */
	int stranger;         /* A bound socket that is no peer's. It refuses connections until it listens. */
	char stranger_address[ADDRESS_TEXT_MAX];
	bool out_of_descriptors;
} fixture;

static struct peer *const a = &fixture.peers[0], *const b = &fixture.peers[1], *const c = &fixture.peers[2];

/* This wraps the C library's own function, so that the test counts dials and can make them fail. */
int socket(int domain, int type, int protocol)
{
	int (*real)(int, int, int);

	*(void **)&real = dlsym(RTLD_NEXT, "socket");
	if (fixture.running)
		fixture.running->dials++;
	if (!fixture.out_of_descriptors)
		return real(domain, type, protocol);
	errno = EMFILE;
	return -1;
}

peer_id peer_self(const struct peer *peer)
{
	return peer->self;
}

const struct view *peer_view(const struct peer *peer)
{
	return &peer->view;
}

bool peer_hears_directly(const struct peer *peer, peer_id other)
{
	(void)peer, (void)other;
	return true;
}

void peer_link_up(struct peer *peer, peer_id other)
{
	(void)other;
	peer->ups++;
}

void peer_link_down(struct peer *peer, peer_id other)
{
	(void)other;
	peer->downs++;
}

void peer_link_active(struct peer *peer, peer_id other)
{
	(void)peer, (void)other;
}

int peer_receive(struct peer *peer, peer_id from, struct buffer *bytes)
{
	(void)peer, (void)from, (void)bytes;
	fail();
	return 0;
}

void peer_admit(struct peer *peer, const uint8_t digest[DIGEST_SIZE], const struct profile *profile,
		struct call *call)
{
	(void)peer, (void)digest, (void)profile, (void)call;
	fail();
}

void peer_cancel(struct peer *peer, struct call *call)
{
	(void)peer, (void)call;
	fail();
}

static usec clock_now(struct world *world)
{
	(void)world;
	return fixture.now;
}

static void count_line(struct world *world, enum severity severity, const char *line)
{
	struct peer *peer = CONTAINER_OF(world, struct peer, world);

	peer->lines += severity != SEVERITY_DEBUG;
	peer->all_clears += severity == SEVERITY_INFO && strstr(line, "address of b: ");
	if (severity != SEVERITY_WARNING)
		return;
	peer->warnings++;
	snprintf(peer->warning, sizeof(peer->warning), "%s", line);
}

static void turn(usec step)
{
	fixture.now += step;
	event_base_loop(fixture.base, EVLOOP_ONCE | EVLOOP_NONBLOCK);
	for (size_t i = 0; i < MEMBERS; i++) {
		fixture.running = &fixture.peers[i];
		if (fixture.running->mesh)
			mesh_flush(fixture.running->mesh, fixture.now);
	}
	fixture.running = NULL;
}

static void run_for(usec time)
{
	for (usec end = fixture.now + time; fixture.now < end;)
		turn(STEP);
}

static void name_socket(int fd, char text[ADDRESS_TEXT_MAX])
{
	union endpoint bound = {.v6 = {0}};

	assert_int_equal(getsockname(fd, &bound.any, &(socklen_t){sizeof(bound)}), 0);
	endpoint_format(&bound, text);
}

static void advertise(struct peer *to, const struct peer *member, const char *addresses)
{
	stpcpy(to->members[member->self - 1].profile.addresses, addresses);
	to->view.index++;
}

static void start(struct peer *peer, bool listens)
{
	if (listens) {
		peer->listener = address_listen(&(struct address){"127.0.0.1", 0}, false);
		name_socket(peer->listener, peer->address);
	}
	peer->mesh = mesh_open(fixture.base, peer->identity, peer->listener, peer, &peer->world);
}

static void stop(struct peer *peer)
{
	if (peer->mesh)
		mesh_close(peer->mesh);
	if (peer->listener >= 0)
		close(peer->listener);
	peer->mesh = NULL;
	peer->listener = -1;
}

static void link_up(struct peer *from, struct peer *to)
{
	unsigned ups = from->ups + to->ups;

	advertise(from, to, to->address);
	RUN_UNTIL(from->ups + to->ups == ups + 2, 0);
}

static int set_up(void **unused)
{
	union endpoint loopback;

	(void)unused;
	memset(&fixture, 0, sizeof(fixture));
	fixture.base = event_base_new();
	fixture.now = SECONDS(1);
	for (peer_id self = 1; self <= MEMBERS; self++) {
		struct peer *peer = &fixture.peers[self - 1];

		peer->world = (struct world){.now = clock_now, .log = count_line};
		peer->self = self;
		peer->identity = identity_generate();
		peer->listener = -1;
		peer->view = (struct view){.index = 1, .member_count = MEMBERS, .members = peer->members};
		for (size_t i = 0; i < MEMBERS; i++) {
			struct profile *profile = &fixture.peers[i].members[self - 1].profile;

			profile->name[0] = (char)('a' + self - 1);
			memcpy(profile->key, identity_key(peer->identity), KEY_SIZE);
		}
	}
	fixture.stranger = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	assert_true(address_endpoint(&(struct address){"127.0.0.1", 0}, &loopback));
	assert_int_equal(bind(fixture.stranger, &loopback.any, endpoint_size(&loopback)), 0);
	name_socket(fixture.stranger, fixture.stranger_address);
	start(a, true);
	start(b, true);
	link_up(b, a);
	return 0;
}

static int tear_down(void **unused)
{
	(void)unused;
	for (size_t i = 0; i < MEMBERS; i++) {
		stop(&fixture.peers[i]);
		identity_free(fixture.peers[i].identity);
	}
	close(fixture.stranger);
	event_base_free(fixture.base);
	return 0;
}

static bool alarmed(void)
{
	return mesh_cannot_dial(a->mesh, b->self);
}

static void raise_alarm(const char *addresses, const char *cause)
{
	advertise(a, b, addresses);
	RUN_UNTIL(alarmed(), STEP);
	assert_int_equal(a->warnings, 1);
	assert_non_null(strstr(a->warning, addresses));
	assert_non_null(strstr(a->warning, cause));
}

/* Have the stranger's socket answer with the key of b. The slot of c serves it. */
static void open_strangers_port_to_b(void)
{
	assert_int_equal(listen(fixture.stranger, SOMAXCONN), 0);
	c->self = b->self;
	c->listener = dup(fixture.stranger);
	c->mesh = mesh_open(fixture.base, b->identity, c->listener, c, &c->world);
}

static void a_member_that_can_be_dialled_is_probed_rarely_and_notices_nothing(void **state)
{
	unsigned lines = a->lines + b->lines;
	peer_id by;

	(void)state;
	advertise(a, b, b->address);
	run_for(SECONDS(10));
	assert_int_equal(a->dials, 1);
	run_for(SECONDS(220));
	assert_int_equal(a->dials, 1);
	run_for(SECONDS(150));
	assert_int_equal(a->dials, 2);
	assert_false(alarmed());
	assert_int_equal(a->lines + b->lines, lines);
	assert_int_equal(a->ups + b->ups, 2);
	assert_int_equal(a->downs + b->downs, 0);
	assert_int_equal(mesh_status(a->mesh, &by), MESH_OK);
	assert_int_equal(mesh_status(b->mesh, &by), MESH_OK);
}

static void the_second_failure_raises_the_alarm_and_it_is_logged_once(void **state)
{
	(void)state;
	raise_alarm(fixture.stranger_address, strerror(ECONNREFUSED));
	assert_int_equal(a->dials, 2);
	run_for(SECONDS(105));
	assert_in_range(a->dials, 2 + 5, 2 + 10);
	assert_true(alarmed());
	assert_int_equal(a->warnings, 1);
	assert_int_equal(a->downs + b->downs, 0);
	assert_false(mesh_cannot_dial(a->mesh, c->self));
	assert_false(mesh_cannot_dial(a->mesh, 0));
	assert_false(mesh_cannot_dial(a->mesh, MEMBERS + 1));
}

static void failures_with_a_success_between_them_raise_no_alarm(void **state)
{
	(void)state;
	advertise(a, b, fixture.stranger_address);
	run_for(SECONDS(8));
	assert_int_equal(a->dials, 1);
	open_strangers_port_to_b();
	run_for(SECONDS(60));
	assert_int_equal(a->dials, 2);
	stop(c);
	RUN_UNTIL(a->dials == 3, STEP);
	run_for(SECONDS(9));
	assert_int_equal(a->warnings + a->all_clears, 0);
	RUN_UNTIL(alarmed(), STEP);
	assert_int_equal(a->dials, 4);
}

static void the_alarm_ends_when_the_member_answers(void **state)
{
	(void)state;
	raise_alarm(fixture.stranger_address, strerror(ECONNREFUSED));
	open_strangers_port_to_b();
	RUN_UNTIL(!alarmed(), STEP);
	run_for(SECONDS(400));
	assert_int_equal(a->all_clears, 1);
	assert_int_equal(a->downs, 0);
}

static void the_alarm_ends_with_new_addresses_and_they_are_probed_soon(void **state)
{
	(void)state;
	raise_alarm(fixture.stranger_address, strerror(ECONNREFUSED));
	a->view.index++;
	turn(0);
	assert_true(alarmed());
	advertise(a, b, b->address);
	turn(0);
	assert_false(alarmed());
	run_for(SECONDS(6));
	assert_int_equal(a->dials, 3);
	assert_int_equal(a->all_clears, 1);
}

static void the_alarm_ends_with_the_link_even_during_a_probe(void **state)
{
	(void)state;
	assert_int_equal(listen(fixture.stranger, SOMAXCONN), 0);
	raise_alarm(fixture.stranger_address, strerror(ETIMEDOUT));
	RUN_UNTIL(a->dials == 3, STEP);
	stop(b);
	RUN_UNTIL(a->downs == 1, 0);
	assert_false(alarmed());
	run_for(SECONDS(60));
	assert_false(alarmed());
	assert_int_equal(a->warnings, 1);
	assert_int_equal(a->all_clears, 1);
}

static void another_member_at_the_address_is_a_failure(void **state)
{
	(void)state;
	start(c, true);
	raise_alarm(c->address, "another peer answers");
	assert_int_equal(c->lines, 0);
}

static void answer_in_http(int listener, short what, void *argument)
{
	static const char ANSWER[] = "HTTP/1.1 400 Bad Request\r\n\r\n";
	int *fd = argument;

	(void)what;
	if (*fd >= 0)
		close(*fd);
	*fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
	assert_int_equal(write(*fd, ANSWER, strlen(ANSWER)), strlen(ANSWER));
}

static void another_program_at_the_address_is_a_failure(void **state)
{
	int fd = -1;
	struct event *server =
		event_new(fixture.base, fixture.stranger, EV_READ | EV_PERSIST, answer_in_http, &fd);

	(void)state;
	assert_int_equal(listen(fixture.stranger, SOMAXCONN), 0);
	event_add(server, NULL);
	raise_alarm(fixture.stranger_address, "another program answers");
	event_free(server);
	close(fd);
}

static void one_good_address_among_several_is_enough(void **state)
{
	char addresses[2 * ADDRESS_TEXT_MAX];

	(void)state;
	snprintf(addresses, sizeof(addresses), "%s,%s", fixture.stranger_address, b->address);
	advertise(a, b, addresses);
	run_for(SECONDS(100));
	assert_int_equal(a->dials, 2);
	assert_false(alarmed());
}

/* The lookup takes real time, so the clock stands still meanwhile, and changes of the view cause the
 * rounds. */
static void a_name_is_looked_up(void **state)
{
	char name[ADDRESS_TEXT_MAX];

	(void)state;
	snprintf(name, sizeof(name), "localhost%s", strchr(b->address, ':'));
	advertise(a, b, name);
	turn(0);
	turn(SECONDS(5));
	RUN_UNTIL((a->view.index++, a->dials > 0), 0);
	unsigned dials = a->dials;

	run_for(SECONDS(100));
	assert_int_equal(a->dials, dials);
	assert_false(alarmed());
}

static void a_lack_of_descriptors_here_is_not_the_members_failure(void **state)
{
	(void)state;
	fixture.out_of_descriptors = true;
	advertise(a, b, b->address);
	RUN_UNTIL(a->dials == 4, STEP);
	assert_false(alarmed());
}

static void a_member_without_addresses_is_not_probed_nor_one_that_was_dialled(void **state)
{
	(void)state;
	start(c, false);
	link_up(c, a);
	advertise(b, a, fixture.stranger_address);
	advertise(c, a, fixture.stranger_address);
	run_for(SECONDS(100));
	assert_int_equal(a->dials, 0);
	assert_int_equal(b->dials, 1);
	assert_int_equal(c->dials, 1);
	assert_int_equal(a->warnings + b->warnings + c->warnings, 0);
}

static void at_most_eight_probes_run_at_once_and_each_member_gets_its_turn(void **state)
{
	(void)state;
	assert_int_equal(listen(fixture.stranger, SOMAXCONN), 0);
	for (size_t i = 2; i < MEMBERS; i++) {
		start(&fixture.peers[i], true);
		link_up(&fixture.peers[i], a);
	}
	for (size_t i = 1; i < MEMBERS; i++)
		advertise(a, &fixture.peers[i], fixture.stranger_address);
	run_for(SECONDS(8));
	assert_int_equal(a->dials, 8);
	RUN_UNTIL(a->warnings == MEMBERS - 1, STEP);
	for (peer_id other = 2; other <= MEMBERS; other++)
		assert_true(mesh_cannot_dial(a->mesh, other));
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(a_member_that_can_be_dialled_is_probed_rarely_and_notices_nothing),
		TEST(the_second_failure_raises_the_alarm_and_it_is_logged_once),
		TEST(failures_with_a_success_between_them_raise_no_alarm),
		TEST(the_alarm_ends_when_the_member_answers),
		TEST(the_alarm_ends_with_new_addresses_and_they_are_probed_soon),
		TEST(the_alarm_ends_with_the_link_even_during_a_probe),
		TEST(another_member_at_the_address_is_a_failure),
		TEST(another_program_at_the_address_is_a_failure),
		TEST(one_good_address_among_several_is_enough),
		TEST(a_name_is_looked_up),
		TEST(a_lack_of_descriptors_here_is_not_the_members_failure),
		TEST(a_member_without_addresses_is_not_probed_nor_one_that_was_dialled),
		TEST(at_most_eight_probes_run_at_once_and_each_member_gets_its_turn),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
