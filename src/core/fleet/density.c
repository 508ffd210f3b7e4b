/* Connects the maintainer to the replica, the cache, the census and the ring. */
#include "core/fleet/density.h"

#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include <stdlib.h>
#include <sys/stat.h>

/* Samples and counts are less exact here than in the paper, so this aims above its 0.8. */
#define GOODNESS 0.9
#define INODE_QUERIES_MAX 10   /* For one replica, a round apart. The file may be gone. */
#define SAMPLE_REQUESTS_MAX 16 /* In one tick. */

struct addressed_message {
	peer_id from, to;
	struct maintainer_message message;
};

static void wire_addressed(struct wire *wire, struct addressed_message *addressed)
{
	wire_u32(wire, &addressed->from);
	wire_u32(wire, &addressed->to);
	wire_maintainer_message(wire, &addressed->message);
}

static struct density *density_of(struct maintainer *maintainer)
{
	return CONTAINER_OF(maintainer, struct density, maintainer);
}

static uint64_t draw_random(struct maintainer *maintainer)
{
	struct world *world = density_of(maintainer)->env->world;

	return world->random(world);
}

static peer_id draw_peer(struct maintainer *maintainer, enum peer_class peer_class)
{
	struct density *density = density_of(maintainer);
	peer_id peer = census_sample(density->census, peer_class);

	density->lacks_samples |= !peer && peer_class == CLASS_HOLDER;
	return peer;
}

static void send_to_self(struct density *density, const struct maintainer_message *message)
{
	if (density->to_self_count == MAINTAINED_MAX)
		return;
	density->to_self = array_grow(density->to_self, density->to_self_count, sizeof(*message));
	density->to_self[density->to_self_count++] = *message;
}

static void send_message(struct maintainer *maintainer, peer_id to, const struct maintainer_message *message)
{
	struct density *density = density_of(maintainer);

	if (to == density->env->self) {
		send_to_self(density, message);
		return;
	}
	struct fleet_message sent = fleet_message_new(density->sender, FLEET_MAINTAIN);

	wire_addressed(&sent.body, &(struct addressed_message){density->env->self, to, *message});
	struct buffer *bytes = fleet_message_finish(&sent);

	ring_deliver(density->ring, ring_point_of_peer(to), buffer_slice(bytes));
	buffer_unref(bytes);
}

/* The message may have come to the successor of a peer that is gone. */
bool density_receive(struct density *density, struct wire *body)
{
	struct addressed_message addressed;

	wire_addressed(body, &addressed);
	if (wire_done(body) && addressed.to == density->env->self && addressed.from != addressed.to)
		maintainer_receive(&density->maintainer, addressed.from, &addressed.message);
	return wire_done(body);
}

static void ask_for_inode(struct density *density, file_id file)
{
	id_map_set(&density->awaited, file, id_map_get(&density->awaited, file) + 1);
	subscription_query(density->subscription, &(struct edge_query){.kind = QUERY_INODE, .file = file});
}

static void note_replica(struct maintainer *maintainer, const struct held_replica *replica, bool held)
{
	struct density *density = density_of(maintainer);
	struct inode inode;
	bool known = replica_stat(density->replica, replica->key, &inode) == 0;

	id_map_set(&density->cache->maintained, replica->key, held);
	if (!held)
		id_map_set(&density->awaited, replica->key, 0);
	if (known)
		cache_update_file(density->cache, &inode, false);
	if (held && known)
		missing_add(density->missing, LIST_RETAINED, inode.id);
	else if (held && !id_map_get(&density->awaited, replica->key))
		ask_for_inode(density, replica->key);
}

void density_open(struct density *density)
{
	density->maintainer = (struct maintainer){.goodness = GOODNESS,
						  .random = draw_random,
						  .draw = draw_peer,
						  .send = send_message,
						  .changed = note_replica};
	maintainer_join(&density->maintainer);
}

void density_close(struct density *density)
{
	maintainer_close(&density->maintainer);
	id_map_clear(&density->changed);
	id_map_clear(&density->delegated);
	id_map_clear(&density->awaited);
	free(density->to_self);
}

void density_note_file(struct density *density, const struct inode *inode)
{
	if (inode->ephemeral_session && inode->ephemeral_session == density->recreation->own_session &&
	    S_ISREG(inode->mode))
		id_map_set(&density->changed, inode->id,
			   inode->names || maintainer_object(&density->maintainer, inode->id));
}

static void publish(struct density *density, file_id file)
{
	struct inode inode;

	if (replica_stat(density->replica, file, &inode) == 0 && inode.names && inode.ephemeral_session &&
	    inode.ephemeral_session == density->recreation->own_session)
		maintainer_publish(
			&density->maintainer, file, inode.version,
			(double)policy_in_force(density->replica, density->env->view, file).density /
				DENSITY_ALL);
	else if (!id_map_get(&density->delegated, file))
		maintainer_delete(&density->maintainer, file);
}

bool density_delegate(struct density *density, file_id file, uint64_t version, uint32_t share)
{
	bool maintained = share && maintainer_publish(&density->maintainer, file, version,
						      (double)share / DENSITY_ALL) == 0;

	id_map_set(&density->delegated, file, maintained);
	if (!maintained)
		publish(density, file); /* This peer may have become its writer. */
	return maintained;
}

static void run_round(struct density *density)
{
	struct maintainer *maintainer = &density->maintainer;
	struct id_map_entry *each, *next;
	struct inode inode;

	density->round_due = density->env->now + DENSITY_ROUND;
	for (uint32_t i = 0; i < LESSER(maintainer->object_count, DENSITY_REVIEWS_PER_ROUND); i++)
		id_map_set(&density->changed,
			   maintainer->objects[density->next_reviewed++ % maintainer->object_count].key, 1);
	for (each = density->changed.entries; each; each = each->hh.next)
		publish(density, each->id);
	id_map_clear(&density->changed);
	maintainer_tick(maintainer);
	HASH_ITER (hh, density->awaited.entries, each, next) {
		if (each->value < INODE_QUERIES_MAX && replica_stat(density->replica, each->id, &inode) != 0)
			ask_for_inode(density, each->id);
		else
			id_map_set(&density->awaited, each->id, 0);
	}
}

/* A deputy is a holder like any other. A writer has its own files anyway. */
static void receive_from_self(struct density *density)
{
	struct maintainer_message *messages = density->to_self;
	uint32_t count = density->to_self_count;

	density->to_self = NULL;
	density->to_self_count = 0;
	for (const struct maintainer_message *each = messages; count > 0; each++, count--)
		if ((each->kind != MAINTAINER_PUSH && each->kind != MAINTAINER_PULLED) ||
		    id_map_get(&density->delegated, each->key))
			maintainer_receive(&density->maintainer, density->env->self, each);
	free(messages);
}

/* The tokens of the census bring a few samples a second, which is too few to push to thousands. */
void density_tick(struct density *density)
{
	receive_from_self(density);
	if (density->env->now >= density->round_due)
		run_round(density);
	if (!density->lacks_samples)
		return;
	density->lacks_samples = false;
	maintainer_push(&density->maintainer);
	for (uint32_t i = 0;
	     density->lacks_samples &&
	     i < LESSER(1 + density->maintainer.totals.peers[CLASS_HOLDER] / 256, SAMPLE_REQUESTS_MAX);
	     i++)
		ring_sample(density->ring, draw_random(&density->maintainer));
}

uint32_t density_count_replicas(const struct density *density)
{
	uint32_t count = 0;
	struct inode inode;

	for (const struct id_map_entry *each = density->cache->maintained.entries; each; each = each->hh.next)
		count += replica_stat(density->replica, each->id, &inode) == 0 && inode.names;
	return count;
}
