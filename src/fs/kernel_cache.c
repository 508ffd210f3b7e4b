#include "fs/kernel_cache.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define FOR_EVER_SECONDS 1e9        /* Thirty years, which the kernel's jiffies still hold. */
#define DIRECTORY_QUIET SECONDS(1)  /* Names are cached again once a burst of changes is over. */
#define FILE_QUIET MILLISECONDS(20) /* Outlasts a reply's way to its asker; see cache_grant_attributes. */
#define STALL_MAX MILLISECONDS(50)  /* The longest that one node holds up the replies about others. */
#define RESIZE_STALL_MAX SECONDS(1) /* The same for a new size; requests that lock pages are let by. */
#define RETRY_SOONEST ((usec)50)    /* About what the asker needs to take in a reply. */
#define RETRY_LATEST SECONDS(1)
#define READING_MAX MILLISECONDS(500) /* For a reader to get a processor and end its call. */
#define READING_CHECK MILLISECONDS(2) /* How often a reader that is waited for is looked at. */
#define READINGS 64                   /* Threads whose ids collide are merely not waited for. */

/* What is still to be done for one node. */
struct chores {
	TAILQ_ENTRY(chores) link;
	struct node *node;
	struct notice *posted, *next; /* One at a time is posted, so that a stalled node takes one thread. */
	usec urgent;                  /* Until when no reply should come before `next` has begun; or 0. */
	bool check_owner;
	usec paused_until; /* While `next` waits for readers, how long it will at most; or 0. */
	usec readers_due;  /* When to look at those readers again. */
	usec doubted;      /* Since when dropping its attributes may have missed a reply on its way; or 0. */
	usec retry_at;
	bool stalling; /* It surely missed. */
};

/* A thread whose last request was for pages, and which may still be in that call. */
struct reading {
	pid_t thread;
	file_id file;
	usec until;
};

struct cache {
	struct nodes *nodes;
	struct notifier *notifier;
	struct replica *replica;
	TAILQ_HEAD(, chores) chores;
	struct growths growths;
	uint64_t ticket;
	struct reading readings[READINGS];
};

struct cache *cache_new(struct nodes *nodes, struct notifier *notifier, struct replica *replica)
{
	struct cache *cache = allocate(sizeof(*cache));

	*cache = (struct cache){.nodes = nodes, .notifier = notifier, .replica = replica};
	cache->growths = (struct growths){.nodes = nodes, .notifier = notifier, .replica = replica};
	TAILQ_INIT(&cache->chores);
	return cache;
}

static struct chores *chores_of(struct cache *cache, struct node *node)
{
	if (!node->chores) {
		node->chores = allocate(sizeof(*node->chores));
		node->chores->node = node;
		TAILQ_INSERT_TAIL(&cache->chores, node->chores, link);
	}
	return node->chores;
}

static void end_chores(struct cache *cache, struct chores *chores)
{
	TAILQ_REMOVE(&cache->chores, chores, link);
	chores->node->chores = NULL;
	nodes_tidy(cache->nodes, chores->node);
	notice_free(chores->posted);
	notice_free(chores->next);
	free(chores);
}

void cache_free(struct cache *cache)
{
	struct chores *chores, *next;

	TAILQ_FOREACH_SAFE (chores, &cache->chores, link, next)
		end_chores(cache, chores);
	growths_clear(&cache->growths);
	free(cache);
}

bool cache_contested(const struct node *node, usec since)
{
	usec quiet = node->directory ? DIRECTORY_QUIET : FILE_QUIET;

	return node->stands_for || node->chores || (node->disturbed && since - node->disturbed < quiet);
}

/* Dropping attributes makes the kernel discard the replies that are on their way, and read with the size
 * that it had before them. A file that keeps changing is therefore given nothing that must be dropped. */
double cache_grant_attributes(struct cache *cache, struct node *node, const struct inode *inode)
{
	bool lasting = !node->stands_for && !cache_name_stale(cache, node) &&
		       (node->directory ? !node->chores : !cache_contested(node, fs_now()));

	/* A write that ends meanwhile also makes the kernel discard the reply. */
	growth_note_attributes(node, inode->size, lasting && !node->writers);
	node->uid = inode->uid;
	node->size = GREATER(node->size, inode->size);
	if (!lasting)
		return 0;
	node->size = inode->size;
	node->shrunk = false;
	node->attributes_cached = true;
	return FOR_EVER_SECONDS;
}

double cache_grant_name(const struct node *directory, struct node *node)
{
	if (cache_contested(directory, fs_now()))
		return 0;
	node->named = true;
	return FOR_EVER_SECONDS;
}

double cache_grant_absence(struct node *directory, struct slice name)
{
	return !cache_contested(directory, fs_now()) && node_add_absence(directory, name) ? FOR_EVER_SECONDS
											  : 0;
}

/* The kernel makes an inode some time after it gets the reply that names it. Until then there is nothing
 * to drop, and the reply to a create even overrides a drop. Either way it has to be repeated. */
static void drop_attributes_now(struct cache *cache, struct node *node)
{
	bool missed = node->lookups && notifier_drop_attributes(cache->notifier, node->id) == -ENOENT;

	if (missed || (node->newborn && node->lookups)) {
		struct chores *chores = chores_of(cache, node);
		usec now = fs_now();

		if (!chores->doubted)
			chores->doubted = now;
		chores->stalling = missed && now - chores->doubted < STALL_MAX;
		chores->retry_at =
			now + LESSER(GREATER((now - chores->doubted) / 2, RETRY_SOONEST), RETRY_LATEST);
	} else if (node->chores) {
		node->chores->doubted = 0;
		node->chores->stalling = false;
	}
}

void cache_drop_attributes(struct cache *cache, struct node *node)
{
	if (node->attributes_cached)
		drop_attributes_now(cache, node);
	node->attributes_cached = false;
}

/* With its attributes dropped, the kernel asks for them before it uses the node's pages or names. */
static struct notice *next_notice(struct cache *cache, struct node *node)
{
	struct chores *chores = chores_of(cache, node);

	cache_drop_attributes(cache, node);
	if (!chores->next)
		chores->next =
			notice_new(node->directory ? NOTICE_NAMES : NOTICE_PAGES, node->id, ++cache->ticket);
	return chores->next;
}

static void queue_pages(struct cache *cache, struct node *node, struct span span)
{
	struct span *queued = &next_notice(cache, node)->span;

	*queued = queued->to ? spans_hull(*queued, span) : span;
}

void cache_drop_pages(struct cache *cache, struct node *node, struct span span)
{
	if (node->readers)
		queue_pages(cache, node, span);
	else
		node->edition++;
}

void cache_drop_overwritten(struct cache *cache, struct node *node, struct span span)
{
	cache_drop_pages(cache, node, span);
	overwrite_end(overwrites_begin(&node->overwrites, span), span, cache->ticket);
	overwrites_prune(&node->overwrites, cache_oldest_ticket(node));
}

bool cache_has_pages(const struct node *node)
{
	return node->paged || node->chores;
}

bool cache_has_dirty_pages(const struct node *node)
{
	return node->mappers && (cache_has_pages(node) || node->writebacks);
}

void cache_check_size(struct cache *cache, struct node *node)
{
	growth_check(&cache->growths, node, ++cache->ticket);
	growths_settle(&cache->growths);
}

void cache_force_size(struct cache *cache, struct node *node, uint64_t size)
{
	growth_note_forced(&cache->growths, node, size);
}

/* Until when some thread may be reading pages of the file; or 0. */
static usec read_until(const struct cache *cache, file_id file)
{
	usec until = 0;

	for (size_t i = 0; i < READINGS; i++)
		if (cache->readings[i].file == file)
			until = GREATER(until, cache->readings[i].until);
	return until;
}

static void forget_idle_readers(struct cache *cache, file_id file)
{
	for (size_t i = 0; i < READINGS; i++)
		if (cache->readings[i].file == file && caller_idle(cache->readings[i].thread))
			cache->readings[i] = (struct reading){0};
}

void cache_note_request(struct cache *cache, pid_t thread)
{
	struct reading *reading = &cache->readings[(size_t)thread % READINGS];

	if (reading->thread == thread)
		*reading = (struct reading){0};
}

/* The kernel reads ahead first. It asks for one page alone if that failed, if a notice took the page, or
 * if the page is there but blank. */
bool cache_note_read(struct cache *cache, const struct node *node, pid_t thread, struct span span)
{
	usec now = fs_now();
	bool ahead =
		span.to - span.from > (uint64_t)getpagesize() ||
		(read_until(cache, node->id) <= now && !node->blanked && !growth_blanks(node, span.from));

	cache->readings[(size_t)thread % READINGS] = (struct reading){thread, node->id, now + READING_MAX};
	return ahead;
}

/* A short read tells the kernel the new size, unless a notice began after the read did. The kernel takes a
 * failed read-ahead for no error, and no notice may begin until its second read is over. */
bool cache_refuses_short_read(struct cache *cache, struct node *node, uint64_t end, bool ahead)
{
	node->shrunk |= end < node->size;
	if (!ahead || !node->chores || end >= node->size)
		return false;
	if (node->chores->posted)
		notifier_let_begin(cache->notifier, node->chores->posted);
	queue_pages(cache, node, WHOLE_FILE);
	return true;
}

void cache_note_write(struct cache *cache, struct node *node, struct span span)
{
	if ((span.from | span.to) % (uint64_t)getpagesize())
		node->blanked = cache->ticket + 1;
}

void cache_drop_name(struct cache *cache, struct node *directory, struct slice name)
{
	notice_add_name(next_notice(cache, directory), name, false);
}

void cache_recheck_name(struct cache *cache, struct node *directory, struct slice name,
			const struct node *moved)
{
	struct stale_name *stale = notice_add_name(next_notice(cache, directory), name, true);

	if (moved) {
		stale->directory = moved->id;
		stale->moves = moved->moves;
	}
}

static void make_urgent(struct node *node)
{
	if (!node->chores->urgent)
		node->chores->urgent = fs_now() + (node->directory ? STALL_MAX : RESIZE_STALL_MAX);
}

void cache_file_changed(struct cache *cache, file_id file, uint64_t length, bool own)
{
	struct node *node = nodes_find(cache->nodes, file);

	if (!node)
		return;
	/* Also for own changes: the kernel's own drop does not stop an older reply that is on its way. */
	cache_drop_attributes(cache, node);
	if (own)
		return;
	if (node->named)
		chores_of(cache, node)->check_owner = true;
	node->edition += node->directory && length;
	if (!node->regular)
		return;
	node->disturbed = fs_now();
	if (length)
		cache_drop_pages(cache, node, WHOLE_FILE);
	if (length == UINT64_MAX && (node->opens > node->appenders || node->growth))
		growth_check(&cache->growths, node, ++cache->ticket);
	/* As a notice begins, it voids the replies to earlier requests for the attributes. No reader that
	 * must see the new size may have asked by then. */
	if (length == UINT64_MAX && node->readers)
		make_urgent(node);
}

/* Dropping a dirty page writes it back, which must not undo this change. While a writeback is under way the
 * change may be that very writeback, applied before its call could end, and later stores must not be lost. */
void cache_file_overwritten(struct cache *cache, file_id file, struct span span)
{
	struct node *node = nodes_find(cache->nodes, file);

	if (node && !node->writebacks && cache_has_dirty_pages(node))
		cache_drop_overwritten(cache, node, span);
}

void cache_entry_changed(struct cache *cache, file_id directory, struct slice name, file_id was, file_id now,
			 bool own)
{
	struct node *parent = nodes_find(cache->nodes, directory);
	struct node *old = was ? nodes_find(cache->nodes, was) : NULL;
	struct node *arrived = now ? nodes_find(cache->nodes, now) : NULL;

	if (arrived && arrived->directory)
		arrived->edition++; /* Its listing holds "..". */
	if (old && !own) {
		old->misnamed = true;
		old->moves += old->directory;
		old->mover = -1;
	}
	if (!parent)
		return;

	bool cached = node_remove_absence(parent, name) || (old && old->named);

	if (own)
		return;
	parent->disturbed = fs_now();
	parent->edition++;
	/* Even an expired name must make way for a directory that has moved; see proxy_inode.h. */
	if (cached || (old && old->directory) || (arrived && arrived->directory))
		cache_drop_name(cache, parent, name);
	if (cached && old)
		old->unnamed = cache->ticket;
	/* A directory has one name in the kernel, even an expired one, and a rename cannot move it on the
	 * way. */
	if (old && old->directory)
		make_urgent(parent);
}

/* The kernel checks who may chmod a file or remove it from a sticky directory by the owner that it last
 * heard of, however stale. Only a new lookup makes it hear of the next. */
static void check_owner(struct cache *cache, struct node *node)
{
	struct inode inode;
	struct entry entry;
	file_id directory;

	if (replica_stat(cache->replica, node->id, &inode) || inode.uid == node->uid ||
	    !replica_parent(cache->replica, node->id, &directory, &entry))
		return;

	struct node *parent = nodes_find(cache->nodes, directory);

	if (parent && parent->directory)
		cache_recheck_name(cache, parent, entry.name, NULL);
}

/* A read that is not a read-ahead cannot be refused, so no notice may begin while one can come back short. */
static bool spares_readers(struct cache *cache, struct chores *chores)
{
	struct node *node = chores->node;
	usec until = node->regular ? read_until(cache, node->id) : 0, now = fs_now();
	struct inode inode;

	if (until <= now)
		return false;
	if (!node->shrunk)
		node->shrunk = !replica_stat(cache->replica, node->id, &inode) && inode.size < node->size;
	if (!node->shrunk)
		return false;
	if (!chores->paused_until)
		chores->paused_until = until;
	if (now >= chores->readers_due) {
		forget_idle_readers(cache, node->id);
		chores->readers_due = now + READING_CHECK;
	}
	return now < LESSER(chores->paused_until, read_until(cache, node->id));
}

static bool drops_all_pages(const struct notice *notice)
{
	return notice->span.from == 0 && notice->span.to == UINT64_MAX;
}

static void post(struct cache *cache, struct chores *chores)
{
	chores->paused_until = 0;
	chores->posted = chores->next;
	chores->next = NULL;
	if (drops_all_pages(chores->posted)) {
		/* Linux 6.1 drops a page without waiting for a writeback that has already copied it. */
		chores->node->paged &= chores->node->mappers > 0;
		chores->node->zeros_read = 0;
	}
	notifier_post(cache->notifier, chores->posted);
	if (chores->urgent)
		notifier_let_begin(cache->notifier, chores->posted);
	chores->urgent = 0;
}

static void note_placed(struct cache *cache, const struct notice *notice)
{
	const struct stale_name *name;

	STAILQ_FOREACH (name, &notice->names, link) {
		struct node *moved = name->directory ? nodes_find(cache->nodes, name->directory) : NULL;

		if (moved && !name->missing && name->moves == moved->moves)
			moved->placed = moved->moves;
	}
}

static void collect(struct cache *cache)
{
	for (struct notice *notice; (notice = notifier_collect(cache->notifier));) {
		if (notice->kind == NOTICE_SIZE) {
			growths_collect(&cache->growths, notice);
			continue;
		}

		struct node *node = nodes_find(cache->nodes, notice->file);

		note_placed(cache, notice);
		if (drops_all_pages(notice) && notice->ticket >= node->blanked)
			node->blanked = 0;
		node->chores->posted = NULL;
		notice_free(notice);
	}
}

bool cache_settle(struct cache *cache)
{
	struct chores *chores, *next;

	if (TAILQ_EMPTY(&cache->chores) && LIST_EMPTY(&cache->growths.all))
		return true;
	collect(cache);

	bool settled = growths_settle(&cache->growths);

	TAILQ_FOREACH (chores, &cache->chores, link) {
		if (chores->check_owner)
			check_owner(cache, chores->node);
		chores->check_owner = false;
	}
	TAILQ_FOREACH_SAFE (chores, &cache->chores, link, next) {
		if (chores->doubted && (chores->stalling || fs_now() >= chores->retry_at))
			drop_attributes_now(cache, chores->node);
		if (chores->next && !chores->posted && !spares_readers(cache, chores))
			post(cache, chores);
		if (chores->stalling || fs_now() < chores->urgent)
			settled = false;
		if (!chores->posted && !chores->next && !chores->doubted)
			end_chores(cache, chores);
	}
	return settled;
}

usec cache_deadline(const struct cache *cache)
{
	const struct chores *chores;
	usec deadline = growths_deadline(&cache->growths);

	TAILQ_FOREACH (chores, &cache->chores, link) {
		if (chores->doubted)
			deadline = LESSER(deadline, chores->retry_at);
		if (fs_now() < chores->urgent)
			deadline = LESSER(deadline, chores->urgent);
		if (chores->paused_until)
			deadline = LESSER(deadline, LESSER(chores->paused_until, chores->readers_due));
	}
	return deadline;
}

uint64_t cache_ticket(const struct cache *cache)
{
	return cache->ticket;
}

uint64_t cache_oldest_ticket(const struct node *node)
{
	const struct chores *chores = node->chores;
	const struct notice *oldest = !chores ? NULL : chores->posted ? chores->posted : chores->next;

	return oldest ? oldest->ticket : UINT64_MAX;
}

bool cache_node_clean(const struct node *node, uint64_t ticket)
{
	return cache_oldest_ticket(node) > ticket && growth_done(node, ticket);
}

bool cache_pages_clean(struct cache *cache, uint64_t ticket)
{
	const struct chores *chores;

	if (!growths_done(&cache->growths, ticket))
		return false;
	TAILQ_FOREACH (chores, &cache->chores, link)
		if (!chores->node->directory && !cache_node_clean(chores->node, ticket))
			return false;
	return true;
}

bool cache_names_clean(const struct cache *cache, uint64_t ticket, const struct node *except)
{
	const struct chores *chores;

	TAILQ_FOREACH (chores, &cache->chores, link)
		if (chores->node->directory && chores->node != except &&
		    !cache_node_clean(chores->node, ticket))
			return false;
	return true;
}

bool cache_name_stale(const struct cache *cache, struct node *node)
{
	if (node->unnamed && cache_names_clean(cache, node->unnamed, NULL))
		node->unnamed = 0;
	return node->unnamed;
}
