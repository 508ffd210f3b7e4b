/* Chooses the deputy and lists files to it, and passes them to its maintainer. */
#include "core/fleet/delegation.h"

#include "core/ephemeral/expiry.h"
#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include <sys/stat.h>

#define FILES_PER_MESSAGE 1024
#define RELEASE_DELAY SECONDS(10)

/* A FLEET_DELEGATE is the id of the subscription, and then a list of these. Without any, it dismisses the
 * deputy. */
struct delegated_file {
	file_id id;
	uint64_t version;
	uint32_t density; /* 0 withdraws the file. */
};

static void wire_delegated_file(struct wire *wire, struct delegated_file *file)
{
	wire_u64(wire, &file->id);
	wire_u64(wire, &file->version);
	wire_bounded(wire, &file->density, DENSITY_ALL);
	wire_require(wire, file->id != 0);
}

void delegation_close(struct delegation *delegation)
{
	id_map_clear(&delegation->sent);
	id_map_clear(&delegation->changed);
	id_map_clear(&delegation->current);
}

static void send_files(struct delegation *delegation, struct delegated_file *files, uint32_t count)
{
	struct fleet_message message = fleet_message_new(delegation->sender, FLEET_DELEGATE);

	wire_u64(&message.body, &delegation->subscription_id);
	for (uint32_t i = 0; i < count; i++)
		wire_delegated_file(&message.body, &files[i]);
	fleet_message_send(&message, delegation->deputy);
}

static bool earlier_member_hosts_fleet(const struct env *env)
{
	EACH_EDGE (&env->view->roster, edge)
		if (edge->shares && edge->state == MEMBER_UP && edge->member && edge->member < env->self &&
		    member_present(view_member(env->view, edge->member)))
			return true;
	return false;
}

/* The present deputy stays. A new one has the most edges below it, so that it is not handed over. */
static const struct subscriber *choose_deputy(struct delegation *delegation)
{
	const struct subscriber *best = NULL;

	for (uint32_t i = 0; i < delegation->hosting->count; i++) {
		const struct subscriber *each = delegation->hosting->subscribers[i];

		if (!each->shares || !each->active || !view_is_edge(delegation->env->view, each->peer))
			continue;
		if (!best || id_map_size(&each->below) > id_map_size(&best->below))
			best = each;
		if (each->peer == delegation->deputy) {
			best = each;
			break;
		}
	}
	if (best && delegation->view_index != delegation->env->view->index) {
		delegation->view_index = delegation->env->view->index;
		delegation->delegates = !earlier_member_hosts_fleet(delegation->env);
	}
	return delegation->delegates ? best : NULL;
}

static void review_deputy(struct delegation *delegation)
{
	const struct subscriber *chosen = choose_deputy(delegation);

	if (chosen && chosen->subscription_id == delegation->subscription_id)
		return;
	if (id_map_size(&delegation->sent))
		send_files(delegation, NULL, 0);
	id_map_clear(&delegation->sent);
	id_map_clear(&delegation->changed);
	delegation->deputy = chosen ? chosen->peer : 0;
	delegation->subscription_id = chosen ? chosen->subscription_id : 0;
	delegation->next_session = delegation->next_file = 0;
	delegation->first_pass = chosen;
}

static bool writer_shares(const struct view *view, session_id session)
{
	const struct edge_session *of_edge = view_find_edge_session(view, session);
	const struct roster_entry *writer = of_edge ? roster_find(&view->roster, of_edge->edge) : NULL;

	return writer && writer->shares;
}

/* What the deputy should be told of the file. */
static struct delegated_file describe(struct delegation *delegation, file_id id)
{
	const struct view *view = delegation->env->view;
	struct inode inode;

	if (replica_stat(delegation->replica, id, &inode) != 0 || !S_ISREG(inode.mode) || !inode.names ||
	    !inode.ephemeral_session || expiry_is_due(view, &inode) ||
	    writer_shares(view, inode.ephemeral_session))
		return (struct delegated_file){.id = id};
	return (struct delegated_file){id, inode.version,
				       policy_in_force(delegation->replica, view, id).density};
}

void delegation_note_file(struct delegation *delegation, const struct inode *inode)
{
	if (delegation->deputy && (inode->ephemeral_session || id_map_get(&delegation->sent, inode->id)))
		id_map_set(&delegation->changed, inode->id, 1);
}

/* The ephemeral file after the last one that was looked at; or 0, after which they begin again. */
static file_id next_file(struct delegation *delegation)
{
	const struct cells *cells = &delegation->replica->cells;
	struct cell cell;

	if (delegation->next_file && delegation->next_file < UINT64_MAX)
		delegation->next_file = cells_next_listed(cells, TAG_EPHEMERAL, delegation->next_session,
							  delegation->next_file + 1);
	else
		delegation->next_file = 0;
	if (delegation->next_file)
		return delegation->next_file;
	bool more = cells_first(cells, TAG_EPHEMERAL, delegation->next_session + 1, &cell);

	delegation->next_session = more ? key_number(cell.key, 0) : 0;
	delegation->next_file = more ? key_number(cell.key, 1) : 0;
	return delegation->next_file;
}

static void review_files(struct delegation *delegation)
{
	for (uint32_t i = 0; i < DENSITY_REVIEWS_PER_ROUND; i++) {
		file_id file = next_file(delegation);

		if (!file) {
			delegation->first_pass = false;
			return;
		}
		if (describe(delegation, file).density != id_map_get(&delegation->sent, file))
			id_map_set(&delegation->changed, file, 1);
	}
}

static void send_changes(struct delegation *delegation)
{
	struct delegated_file files[FILES_PER_MESSAGE];
	uint32_t count = 0;

	for (const struct id_map_entry *each = delegation->changed.entries; each; each = each->hh.next) {
		files[count] = describe(delegation, each->id);
		if (id_map_get(&delegation->sent, each->id) ||
		    (files[count].density && id_map_size(&delegation->sent) < MAINTAINED_MAX))
			id_map_set(&delegation->sent, each->id, files[count++].density);
		if (count == FILES_PER_MESSAGE || (count && !each->hh.next)) {
			send_files(delegation, files, count);
			count = 0;
		}
	}
	id_map_clear(&delegation->changed);
}

void delegation_tick_member(struct delegation *delegation)
{
	if (delegation->env->now >= delegation->round_due) {
		delegation->round_due = delegation->env->now + DENSITY_ROUND;
		review_deputy(delegation);
	} else if (!delegation->first_pass) {
		return;
	}
	if (delegation->deputy && replica_readable(delegation->replica)) {
		review_files(delegation);
		send_changes(delegation);
	}
}

static void end_term(struct delegation *delegation)
{
	id_map_clear(&delegation->current);
	delegation->subscription_id = 0;
	if (!delegation->release_due)
		delegation->release_due = delegation->env->now + RELEASE_DELAY;
}

void delegation_tick_edge(struct delegation *delegation)
{
	struct id_map_entry *each, *next;

	if (delegation->subscription_id && delegation->subscription_id != delegation->subscription->id)
		end_term(delegation);
	if (!delegation->release_due || delegation->env->now < delegation->release_due)
		return;
	delegation->release_due = 0;
	HASH_ITER (hh, delegation->density->delegated.entries, each, next)
		if (!id_map_get(&delegation->current, each->id))
			density_delegate(delegation->density, each->id, 0, 0);
}

bool delegation_receive(struct delegation *delegation, peer_id from, struct wire *body)
{
	uint64_t subscription_id;

	wire_u64(body, &subscription_id);
	if (body->failed || from != delegation->subscription->host ||
	    subscription_id != delegation->subscription->id)
		return !body->failed;
	if (delegation->subscription_id &&
	    (delegation->subscription_id != subscription_id || !body->rest.size))
		end_term(delegation);
	while (body->rest.size) {
		struct delegated_file file;

		wire_delegated_file(body, &file);
		if (body->failed)
			return false;
		delegation->subscription_id = subscription_id;
		id_map_set(&delegation->current, file.id,
			   density_delegate(delegation->density, file.id, file.version, file.density));
	}
	return true;
}
