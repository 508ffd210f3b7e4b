/* Implements the timeouts of cached data, and each node's queue of invalidations. */
#include "fs/kernel_cache.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define FOREVER_SECONDS 1e9        /* Thirty years, which still fit the kernel's jiffies. */
#define DIRECTORY_QUIET SECONDS(1) /* Names are cached again once a burst of changes is over. */
/* Outlasts a reply's way to its caller; see kernel_cache_grant_attributes(). */
#define FILE_QUIET MILLISECONDS(20)
#define STALL_MAX MILLISECONDS(50) /* The longest that one node delays the replies about others. */
/* The longest that a new size delays them. Requests that lock pages are exempt. */
#define RESIZE_STALL_MAX SECONDS(1)
#define RETRY_DELAY_MIN ((usec)50) /* About the time that a caller needs to process a reply. */
#define RETRY_DELAY_MAX SECONDS(1)
#define READER_WAIT_MAX MILLISECONDS(500) /* Time for a reader to get a processor and end its call. */
#define READER_CHECK MILLISECONDS(2)      /* How often to check on a reader that is waited for. */
#define READER_SLOTS 64                   /* Threads whose ids collide are merely not waited for. */

/* The invalidations that are pending for one node. */
struct invalidations {
	TAILQ_ENTRY(invalidations) link;
	struct fs_node *node;
	/* Only one is posted at a time, so that a stalled node takes up one thread. */
	struct notification *posted, *next;
	usec urgent_until; /* Until then, replies wait for `next` to begin; or 0. */
	bool check_owner;
	usec paused_until;     /* The latest that `next` waits for readers; or 0 if it does not wait. */
	usec readers_check_at; /* When to look at those readers again. */
	/* Since when a drop of the attributes may have missed a reply on its way; or 0. */
	usec drop_uncertain_since;
	usec retry_at;
	bool drop_missed; /* The latest drop surely missed, so replies wait for its retry. */
};

/* A thread whose last request was for pages, and which may still be in that call. */
struct page_reader {
	pid_t thread;
	file_id file;
	usec until;
};

struct kernel_cache {
	struct fs_nodes *nodes;
	struct notifier *notifier;
	struct replica *replica;
	TAILQ_HEAD(, invalidations) pending;
	struct growths growths;
	uint64_t ticket;
	struct page_reader page_readers[READER_SLOTS];
};

struct kernel_cache *kernel_cache_new(struct fs_nodes *nodes, struct notifier *notifier,
				      struct replica *replica)
{
	struct kernel_cache *cache = allocate(sizeof(*cache));

	*cache = (struct kernel_cache){.nodes = nodes, .notifier = notifier, .replica = replica};
	cache->growths = (struct growths){.nodes = nodes, .notifier = notifier, .replica = replica};
	TAILQ_INIT(&cache->pending);
	return cache;
}

static struct invalidations *invalidations_of(struct kernel_cache *cache, struct fs_node *node)
{
	if (!node->invalidations) {
		node->invalidations = allocate(sizeof(*node->invalidations));
		node->invalidations->node = node;
		TAILQ_INSERT_TAIL(&cache->pending, node->invalidations, link);
	}
	return node->invalidations;
}

static void free_invalidations(struct kernel_cache *cache, struct invalidations *pending)
{
	TAILQ_REMOVE(&cache->pending, pending, link);
	pending->node->invalidations = NULL;
	fs_nodes_free_if_unused(cache->nodes, pending->node);
	notification_free(pending->posted);
	notification_free(pending->next);
	free(pending);
}

void kernel_cache_free(struct kernel_cache *cache)
{
	struct invalidations *pending, *next;

	TAILQ_FOREACH_SAFE (pending, &cache->pending, link, next)
		free_invalidations(cache, pending);
	growths_clear(&cache->growths);
	free(cache);
}

bool kernel_cache_may_be_stale(const struct fs_node *node, usec since)
{
	usec quiet = node->directory ? DIRECTORY_QUIET : FILE_QUIET;

	return node->proxy_for || node->invalidations ||
	       (node->remote_change_at && since - node->remote_change_at < quiet);
}

/* Dropping attributes makes the kernel discard the replies that are on their way, and read with the size that
 * it had before them. So a file that keeps changing gets no timeout, and then nothing must be dropped. */
double kernel_cache_grant_attributes(struct kernel_cache *cache, struct fs_node *node,
				     const struct inode *inode)
{
	bool cacheable =
		!node->proxy_for && !kernel_cache_name_stale(cache, node) &&
		(node->directory ? !node->invalidations : !kernel_cache_may_be_stale(node, fs_now()));

	/* A write that ends meanwhile also makes the kernel discard the reply. */
	growth_note_attributes(node, inode->size, cacheable && !node->writers);
	node->uid = inode->uid;
	node->kernel_size_max = GREATER(node->kernel_size_max, inode->size);
	if (!cacheable)
		return 0;
	node->kernel_size_max = inode->size;
	node->shrunk = false;
	node->attributes_cached = true;
	return FOREVER_SECONDS;
}

double kernel_cache_grant_name(const struct fs_node *directory, struct fs_node *node)
{
	if (kernel_cache_may_be_stale(directory, fs_now()))
		return 0;
	node->name_cached = true;
	return FOREVER_SECONDS;
}

double kernel_cache_grant_negative_entry(struct fs_node *directory, struct slice name)
{
	return !kernel_cache_may_be_stale(directory, fs_now()) && fs_node_add_negative_entry(directory, name)
		       ? FOREVER_SECONDS
		       : 0;
}

/* The kernel makes an inode some time after it gets the reply that names it. Until then there is nothing to
 * drop, and the reply to a create even overrides a drop. In both cases the drop has to be repeated. */
static void drop_attributes_now(struct kernel_cache *cache, struct fs_node *node)
{
	bool missed = node->lookups && notifier_drop_attributes(cache->notifier, node->id) == -ENOENT;

	if (missed || (node->just_created && node->lookups)) {
		struct invalidations *pending = invalidations_of(cache, node);
		usec now = fs_now();

		if (!pending->drop_uncertain_since)
			pending->drop_uncertain_since = now;
		pending->drop_missed = missed && now - pending->drop_uncertain_since < STALL_MAX;
		pending->retry_at =
			now + LESSER(GREATER((now - pending->drop_uncertain_since) / 2, RETRY_DELAY_MIN),
				     RETRY_DELAY_MAX);
	} else if (node->invalidations) {
		node->invalidations->drop_uncertain_since = 0;
		node->invalidations->drop_missed = false;
	}
}

void kernel_cache_drop_attributes(struct kernel_cache *cache, struct fs_node *node)
{
	if (node->attributes_cached)
		drop_attributes_now(cache, node);
	node->attributes_cached = false;
}

/* With its attributes dropped, the kernel asks for them before it uses the node's pages or names. */
static struct notification *next_notification(struct kernel_cache *cache, struct fs_node *node)
{
	struct invalidations *pending = invalidations_of(cache, node);

	kernel_cache_drop_attributes(cache, node);
	if (!pending->next)
		pending->next = notification_new(node->directory ? NOTIFICATION_NAMES : NOTIFICATION_PAGES,
						 node->id, ++cache->ticket);
	return pending->next;
}

static void queue_pages(struct kernel_cache *cache, struct fs_node *node, struct span span)
{
	struct span *queued = &next_notification(cache, node)->span;

	*queued = queued->to ? spans_hull(*queued, span) : span;
}

void kernel_cache_drop_pages(struct kernel_cache *cache, struct fs_node *node, struct span span)
{
	if (node->readers)
		queue_pages(cache, node, span);
	else
		node->cache_generation++;
}

void kernel_cache_drop_overwritten(struct kernel_cache *cache, struct fs_node *node, struct span span)
{
	kernel_cache_drop_pages(cache, node, span);
	overwrite_end(overwrites_begin(&node->overwrites, span), span, cache->ticket);
	overwrites_prune(&node->overwrites, kernel_cache_oldest_ticket(node));
}

bool kernel_cache_has_pages(const struct fs_node *node)
{
	return node->pages_cached || node->invalidations;
}

bool kernel_cache_has_dirty_pages(const struct fs_node *node)
{
	return node->mappers && (kernel_cache_has_pages(node) || node->writebacks);
}

void kernel_cache_check_size(struct kernel_cache *cache, struct fs_node *node)
{
	growth_check(&cache->growths, node, ++cache->ticket);
	growths_run(&cache->growths);
}

void kernel_cache_force_size(struct kernel_cache *cache, struct fs_node *node, uint64_t size)
{
	growth_note_forced(&cache->growths, node, size);
}

/* Until when some thread may be reading pages of the file; or 0 if none is. */
static usec read_until(const struct kernel_cache *cache, file_id file)
{
	usec until = 0;

	for (size_t i = 0; i < READER_SLOTS; i++)
		if (cache->page_readers[i].file == file)
			until = GREATER(until, cache->page_readers[i].until);
	return until;
}

static void forget_idle_readers(struct kernel_cache *cache, file_id file)
{
	for (size_t i = 0; i < READER_SLOTS; i++)
		if (cache->page_readers[i].file == file && caller_idle(cache->page_readers[i].thread))
			cache->page_readers[i] = (struct page_reader){0};
}

void kernel_cache_note_request(struct kernel_cache *cache, pid_t thread)
{
	struct page_reader *reader = &cache->page_readers[(size_t)thread % READER_SLOTS];

	if (reader->thread == thread)
		*reader = (struct page_reader){0};
}

/* The kernel reads ahead first. It asks for a single page if that failed, if a notification dropped the page,
 * or if the page is cached but blank. */
bool kernel_cache_note_read(struct kernel_cache *cache, const struct fs_node *node, pid_t thread,
			    struct span span)
{
	usec now = fs_now();
	bool read_ahead = span.to - span.from > (uint64_t)getpagesize() ||
			  (read_until(cache, node->id) <= now && !node->blank_page_ticket &&
			   !growth_page_blank(node, span.from));

	cache->page_readers[(size_t)thread % READER_SLOTS] =
		(struct page_reader){thread, node->id, now + READER_WAIT_MAX};
	return read_ahead;
}

/* A short read tells the kernel the new size, unless a notification began after the read did. The kernel does
 * not take a failed read-ahead for an error and reads again. No notification may begin until that second read
 * is over. */
bool kernel_cache_refuses_short_read(struct kernel_cache *cache, struct fs_node *node, uint64_t end,
				     bool read_ahead)
{
	node->shrunk |= end < node->kernel_size_max;
	if (!read_ahead || !node->invalidations || end >= node->kernel_size_max)
		return false;
	if (node->invalidations->posted)
		notifier_await_start(cache->notifier, node->invalidations->posted);
	queue_pages(cache, node, WHOLE_FILE);
	return true;
}

void kernel_cache_note_write(struct kernel_cache *cache, struct fs_node *node, struct span span)
{
	if ((span.from | span.to) % (uint64_t)getpagesize())
		node->blank_page_ticket = cache->ticket + 1;
}

void kernel_cache_drop_name(struct kernel_cache *cache, struct fs_node *directory, struct slice name)
{
	notification_add_name(next_notification(cache, directory), name, false);
}

void kernel_cache_recheck_name(struct kernel_cache *cache, struct fs_node *directory, struct slice name,
			       const struct fs_node *moved)
{
	struct stale_name *stale = notification_add_name(next_notification(cache, directory), name, true);

	if (moved) {
		stale->directory = moved->id;
		stale->moves = moved->moves;
	}
}

static void make_urgent(struct fs_node *node)
{
	if (!node->invalidations->urgent_until)
		node->invalidations->urgent_until =
			fs_now() + (node->directory ? STALL_MAX : RESIZE_STALL_MAX);
}

void kernel_cache_file_changed(struct kernel_cache *cache, file_id file, uint64_t length, bool own)
{
	struct fs_node *node = fs_nodes_find(cache->nodes, file);

	if (!node)
		return;
	/* Do this for own changes too: the kernel's own drop does not stop an older reply on its way. */
	kernel_cache_drop_attributes(cache, node);
	if (own)
		return;
	if (node->name_cached)
		invalidations_of(cache, node)->check_owner = true;
	node->cache_generation += node->directory && length;
	if (!node->regular)
		return;
	node->remote_change_at = fs_now();
	if (length)
		kernel_cache_drop_pages(cache, node, WHOLE_FILE);
	if (length == UINT64_MAX && (node->opens > node->appenders || node->growth))
		growth_check(&cache->growths, node, ++cache->ticket);
	/* When a notification begins, the kernel discards the replies to earlier requests for the attributes.
	 * So it has to begin before any reader that must see the new size can ask. */
	if (length == UINT64_MAX && node->readers)
		make_urgent(node);
}

/* Dropping a dirty page writes it back, which must not undo this change. While a writeback is under way the
 * change may be that very writeback, applied before its call could end, and later stores must not be lost. */
void kernel_cache_file_overwritten(struct kernel_cache *cache, file_id file, struct span span)
{
	struct fs_node *node = fs_nodes_find(cache->nodes, file);

	if (node && !node->writebacks && kernel_cache_has_dirty_pages(node))
		kernel_cache_drop_overwritten(cache, node, span);
}

void kernel_cache_entry_changed(struct kernel_cache *cache, file_id directory, struct slice name, file_id was,
				file_id now, bool own)
{
	struct fs_node *parent = fs_nodes_find(cache->nodes, directory);
	struct fs_node *old = was ? fs_nodes_find(cache->nodes, was) : NULL;
	struct fs_node *arrived = now ? fs_nodes_find(cache->nodes, now) : NULL;

	if (arrived && arrived->directory)
		arrived->cache_generation++; /* Its listing includes "..". */
	if (old && !own) {
		old->lost_name = true;
		old->moves += old->directory;
		old->moving_thread = -1;
	}
	if (!parent)
		return;

	bool cached = fs_node_remove_negative_entry(parent, name) || (old && old->name_cached);

	if (own)
		return;
	parent->remote_change_at = fs_now();
	parent->cache_generation++;
	/* Even an expired name must make way for a directory that has moved; see proxy_inode.h. */
	if (cached || (old && old->directory) || (arrived && arrived->directory))
		kernel_cache_drop_name(cache, parent, name);
	if (cached && old)
		old->lost_name_ticket = cache->ticket;
	/* The kernel keeps one name for a directory, even an expired one, and cannot move it during a
	 * rename's lookups. So the old name has to go first. */
	if (old && old->directory)
		make_urgent(parent);
}

/* The kernel checks who may chmod a file, or remove it from a sticky directory, by the owner that it last
 * heard of, however stale. Only a new lookup tells it the new owner. */
static void check_owner(struct kernel_cache *cache, struct fs_node *node)
{
	struct inode inode;
	struct entry entry;
	file_id directory;

	if (replica_stat(cache->replica, node->id, &inode) || inode.uid == node->uid ||
	    !replica_parent(cache->replica, node->id, &directory, &entry))
		return;

	struct fs_node *parent = fs_nodes_find(cache->nodes, directory);

	if (parent && parent->directory)
		kernel_cache_recheck_name(cache, parent, entry.name, NULL);
}

/* Only a read-ahead can be refused, so no notification may begin while another read can come back short. */
static bool must_wait_for_readers(struct kernel_cache *cache, struct invalidations *pending)
{
	struct fs_node *node = pending->node;
	usec until = node->regular ? read_until(cache, node->id) : 0, now = fs_now();
	struct inode inode;

	if (until <= now)
		return false;
	if (!node->shrunk)
		node->shrunk =
			!replica_stat(cache->replica, node->id, &inode) && inode.size < node->kernel_size_max;
	if (!node->shrunk)
		return false;
	if (!pending->paused_until)
		pending->paused_until = until;
	if (now >= pending->readers_check_at) {
		forget_idle_readers(cache, node->id);
		pending->readers_check_at = now + READER_CHECK;
	}
	return now < LESSER(pending->paused_until, read_until(cache, node->id));
}

static bool drops_all_pages(const struct notification *notification)
{
	return notification->span.from == 0 && notification->span.to == UINT64_MAX;
}

static void post_next(struct kernel_cache *cache, struct invalidations *pending)
{
	pending->paused_until = 0;
	pending->posted = pending->next;
	pending->next = NULL;
	if (drops_all_pages(pending->posted)) {
		/* Linux 6.1 drops a page without waiting for a writeback that has already copied it. */
		pending->node->pages_cached &= pending->node->mappers > 0;
		pending->node->zeros_read = 0;
	}
	notifier_post(cache->notifier, pending->posted);
	if (pending->urgent_until)
		notifier_await_start(cache->notifier, pending->posted);
	pending->urgent_until = 0;
}

static void note_followed_moves(struct kernel_cache *cache, const struct notification *notification)
{
	const struct stale_name *name;

	STAILQ_FOREACH (name, &notification->names, link) {
		struct fs_node *moved = name->directory ? fs_nodes_find(cache->nodes, name->directory) : NULL;

		if (moved && !name->missing && name->moves == moved->moves)
			moved->moves_followed = moved->moves;
	}
}

static void collect_done(struct kernel_cache *cache)
{
	for (struct notification *notification; (notification = notifier_collect(cache->notifier));) {
		if (notification->kind == NOTIFICATION_SIZE) {
			growths_collect(&cache->growths, notification);
			continue;
		}

		struct fs_node *node = fs_nodes_find(cache->nodes, notification->file);

		note_followed_moves(cache, notification);
		if (drops_all_pages(notification) && notification->ticket >= node->blank_page_ticket)
			node->blank_page_ticket = 0;
		node->invalidations->posted = NULL;
		notification_free(notification);
	}
}

bool kernel_cache_run(struct kernel_cache *cache)
{
	struct invalidations *pending, *next;

	if (TAILQ_EMPTY(&cache->pending) && LIST_EMPTY(&cache->growths.all))
		return true;
	collect_done(cache);

	bool may_reply = growths_run(&cache->growths);

	TAILQ_FOREACH (pending, &cache->pending, link) {
		if (pending->check_owner)
			check_owner(cache, pending->node);
		pending->check_owner = false;
	}
	TAILQ_FOREACH_SAFE (pending, &cache->pending, link, next) {
		if (pending->drop_uncertain_since && (pending->drop_missed || fs_now() >= pending->retry_at))
			drop_attributes_now(cache, pending->node);
		if (pending->next && !pending->posted && !must_wait_for_readers(cache, pending))
			post_next(cache, pending);
		if (pending->drop_missed || fs_now() < pending->urgent_until)
			may_reply = false;
		if (!pending->posted && !pending->next && !pending->drop_uncertain_since)
			free_invalidations(cache, pending);
	}
	return may_reply;
}

usec kernel_cache_deadline(const struct kernel_cache *cache)
{
	const struct invalidations *pending;
	usec deadline = growths_deadline(&cache->growths);

	TAILQ_FOREACH (pending, &cache->pending, link) {
		if (pending->drop_uncertain_since)
			deadline = LESSER(deadline, pending->retry_at);
		if (fs_now() < pending->urgent_until)
			deadline = LESSER(deadline, pending->urgent_until);
		if (pending->paused_until)
			deadline = LESSER(deadline, LESSER(pending->paused_until, pending->readers_check_at));
	}
	return deadline;
}

uint64_t kernel_cache_ticket(const struct kernel_cache *cache)
{
	return cache->ticket;
}

uint64_t kernel_cache_oldest_ticket(const struct fs_node *node)
{
	const struct invalidations *pending = node->invalidations;
	const struct notification *oldest = !pending          ? NULL
					    : pending->posted ? pending->posted
							      : pending->next;

	return oldest ? oldest->ticket : UINT64_MAX;
}

bool kernel_cache_node_clean(const struct fs_node *node, uint64_t ticket)
{
	return kernel_cache_oldest_ticket(node) > ticket && growth_done(node, ticket);
}

bool kernel_cache_pages_clean(struct kernel_cache *cache, uint64_t ticket)
{
	const struct invalidations *pending;

	if (!growths_done(&cache->growths, ticket))
		return false;
	TAILQ_FOREACH (pending, &cache->pending, link)
		if (!pending->node->directory && !kernel_cache_node_clean(pending->node, ticket))
			return false;
	return true;
}

bool kernel_cache_names_clean(const struct kernel_cache *cache, uint64_t ticket, const struct fs_node *except)
{
	const struct invalidations *pending;

	TAILQ_FOREACH (pending, &cache->pending, link)
		if (pending->node->directory && pending->node != except &&
		    !kernel_cache_node_clean(pending->node, ticket))
			return false;
	return true;
}

bool kernel_cache_name_stale(const struct kernel_cache *cache, struct fs_node *node)
{
	if (node->lost_name_ticket && kernel_cache_names_clean(cache, node->lost_name_ticket, NULL))
		node->lost_name_ticket = 0;
	return node->lost_name_ticket;
}
