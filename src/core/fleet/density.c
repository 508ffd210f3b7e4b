/* Connects the maintainer to the replica, the cache, the census and the ring. */
#include "core/fleet/density.h"

#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include <sys/stat.h>

#define ROUND_INTERVAL SECONDS(1)
/* Samples and counts are less exact here than in the paper, so this aims above its 0.8 to keep within that.
 */
#define GOODNESS 0.9
#define REVIEWS_PER_ROUND 256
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

static void send_message(struct maintainer *maintainer, peer_id to, const struct maintainer_message *message)
{
	struct density *density = density_of(maintainer);
	struct fleet_message sent = fleet_message_new(density->sender, FLEET_MAINTAIN);

	wire_addressed(&sent.body, &(struct addressed_message){density->env->self, to, *message});
	struct buffer *bytes = fleet_message_finish(&sent);

	ring_deliver(density->ring, ring_point_of_peer(to), buffer_slice(bytes));
	buffer_unref(bytes);
}

/* The message may have come to the successor of a peer that is gone, and to its own sender within a call. */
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
	id_map_clear(&density->awaited);
}

void density_note_file(struct density *density, const struct inode *inode)
{
	if (inode->ephemeral_session == density->recreation->own_session && S_ISREG(inode->mode))
		id_map_set(&density->changed, inode->id, 1);
}

static void publish(struct density *density, file_id file)
{
	struct inode inode;

	if (replica_stat(density->replica, file, &inode) != 0 || !inode.names ||
	    inode.ephemeral_session != density->recreation->own_session)
		maintainer_delete(&density->maintainer, file);
	else
		maintainer_publish(
			&density->maintainer, file, inode.version,
			(double)policy_in_force(density->replica, density->env->view, file).density /
				DENSITY_ALL);
}

static void run_round(struct density *density)
{
	struct maintainer *maintainer = &density->maintainer;
	struct id_map_entry *each, *next;
	struct inode inode;

	density->round_due = density->env->now + ROUND_INTERVAL;
	for (uint32_t i = 0; i < LESSER(maintainer->object_count, REVIEWS_PER_ROUND); i++)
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

/* The tokens of the census bring a few samples a second, which is too few to push to thousands. */
void density_tick(struct density *density)
{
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
