/* Implements the event loop on libevent, with a timer on the boot clock. */
#include "cli/daemon/loop.h"

#include "cli/common/boot_clock.h"

#include <errno.h>
#include <event2/event.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/timerfd.h>
#include <unistd.h>

/* The most passes over the components in one turn, before events are polled again. */
#define PASSES_MAX 3
#define MMAP_THRESHOLD (8 * MIB)       /* Above the largest message, so that buffers are reused. */
#define TRIM_THRESHOLD (64 * MIB)      /* Free memory that is kept while there is work. */
#define TRIM_INTERVAL SECONDS(1)       /* The time between checks of whether the daemon is idle. */
#define IDLE_CPU_TIME MILLISECONDS(30) /* Less processor time than this in an interval counts as idle. */
/* Less work than this since the last trim cannot have freed much. */
#define CPU_TIME_PER_TRIM MILLISECONDS(50)
#define DIAL_CHECK_INTERVAL MILLISECONDS(500) /* Probes of addresses are seconds apart. */

static struct event *add_event(struct loop *loop, int source, short what, event_callback_fn callback)
{
	struct event *event = event_new(loop->base, source, (short)(what | EV_PERSIST), callback, loop);

	if (!event || event_add(event, NULL) < 0)
		abort();
	return event;
}

static void on_signal(int number, short what, void *argument)
{
	(void)number, (void)what;
	((struct loop *)argument)->stop = true;
}

/* The timerfd is not read: arming it again clears it, which saves a system call. */
static void on_timer(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	((struct loop *)argument)->armed = NEVER;
}

static void on_wake(int fd, short what, void *argument)
{
	(void)fd, (void)what;
	store_clear_wake(((struct loop *)argument)->store);
}

static void tune_process(void)
{
	struct rlimit files;

	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	mallopt(M_MMAP_THRESHOLD, MMAP_THRESHOLD);
	mallopt(M_TRIM_THRESHOLD, TRIM_THRESHOLD);
	/* malloc_trim() leaves the tops of other threads' arenas alone. */
	mallopt(M_ARENA_MAX, 1);
	if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
}

int loop_open(struct loop *loop)
{
	static const int SIGNALS[STOP_SIGNALS] = {SIGTERM, SIGINT, SIGHUP};
	/* libevent's own timers stand still during a suspend, and round to milliseconds. */
	int timer = timerfd_create(CLOCK_BOOTTIME, TFD_NONBLOCK | TFD_CLOEXEC);

	if (timer < 0)
		return -errno;
	tune_process();
	*loop = (struct loop){.base = event_base_new(), .armed = NEVER};
	if (!loop->base) {
		close(timer);
		return -EMFILE;
	}
	loop->timer = add_event(loop, timer, EV_READ, on_timer);
	for (size_t i = 0; i < STOP_SIGNALS; i++)
		loop->signals[i] = add_event(loop, SIGNALS[i], EV_SIGNAL, on_signal);
	return 0;
}

void loop_close(struct loop *loop)
{
	int timer = event_get_fd(loop->timer);

	for (size_t i = 0; i < STOP_SIGNALS; i++)
		event_free(loop->signals[i]);
	event_free(loop->timer);
	close(timer);
	event_base_free(loop->base);
}

void loop_attach(struct loop *loop, struct peer *peer, struct store *store, struct mesh *mesh)
{
	loop->peer = peer;
	loop->store = store;
	loop->mesh = mesh;
	loop->wake = add_event(loop, store_wake_fd(store), EV_READ, on_wake);
}

void loop_detach(struct loop *loop)
{
	event_free(loop->wake);
}

void loop_skip_sleep(struct loop *loop)
{
	loop->due = 0;
}

/* The timer is only ever moved earlier. Firing too early costs one idle turn, which is cheaper than moving it
 * at every request. */
static void arm_timer(struct loop *loop)
{
	struct itimerspec when = {.it_value = {loop->due / SECONDS(1), loop->due % SECONDS(1) * 1000}};

	if (loop->due >= loop->armed)
		return;
	timerfd_settime(event_get_fd(loop->timer), TFD_TIMER_ABSTIME, &when, NULL);
	loop->armed = loop->due;
}

static void trim_if_idle(struct loop *loop, usec now)
{
	struct timespec used;

	if (now < loop->next_trim)
		return;
	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
	usec cpu_time = SECONDS(used.tv_sec) + used.tv_nsec / 1000;

	if (cpu_time - loop->cpu_time_checked < IDLE_CPU_TIME &&
	    cpu_time - loop->cpu_time_trimmed > CPU_TIME_PER_TRIM) {
		malloc_trim(0);
		loop->cpu_time_trimmed = cpu_time;
	}
	loop->cpu_time_checked = cpu_time;
	loop->next_trim = now + TRIM_INTERVAL;
}

static void note_undialable_members(struct loop *loop, usec now)
{
	if (now < loop->next_dial_check)
		return;
	for (peer_id member = 1; member <= peer_view(loop->peer)->member_count; member++)
		peer_set_undialable(loop->peer, member, mesh_cannot_dial(loop->mesh, member));
	loop->next_dial_check = now + DIAL_CHECK_INTERVAL;
}

/* Returns whether the mount or the links have given the core more to do. */
static bool run_components(struct loop *loop)
{
	peer_id refuser;

	if (mesh_status(loop->mesh, &refuser) == MESH_REMOVED)
		peer_hear_removed(loop->peer, refuser);
	usec core = peer_run(loop->peer);
	usec fs = loop->fs ? fs_run(loop->fs) : NEVER;
	usec now = boot_clock();
	usec store = store_run(loop->store, now);
	usec mesh = mesh_flush(loop->mesh, now);

	loop->due = LESSER(LESSER(core, fs), LESSER(store, mesh));
	note_undialable_members(loop, now);
	trim_if_idle(loop, now);
	return fs <= now || mesh <= now;
}

void loop_run_once(struct loop *loop)
{
	bool sleeps = loop->due > boot_clock();

	if (sleeps)
		arm_timer(loop);
	if (sleeps && loop->fs)
		fs_busy_poll(loop->fs);
	/* Without EVLOOP_ONCE, libevent would go on for as long as any socket is ready. */
	event_base_loop(loop->base, sleeps ? EVLOOP_ONCE : EVLOOP_ONCE | EVLOOP_NONBLOCK);
	for (int pass = 0; pass < PASSES_MAX; pass++)
		if (!run_components(loop))
			break;
}

static void on_done(struct call *call, int result)
{
	struct blocking_call *blocking = CONTAINER_OF(call, struct blocking_call, call);

	blocking->finished = true;
	blocking->result = result;
}

struct blocking_call blocking_call_new(usec timeout)
{
	return (struct blocking_call){.call = {.done = on_done, .timeout = timeout}};
}
