/* Implements push-sum, and the random walks of the tokens. */
#include "core/fleet/census.h"

#include <string.h>

#define TOKEN_ROUNDS 24 /* Rounds that a token lives. It moves in about half of them. */
#define AMOUNT_MAX 1e15 /* Far above any true sum, and far below an overflow. */

/* Report the result of the run that ends, and start the run with this number. */
static void start_run(struct census *census, uint64_t count)
{
	struct census_message *state = &census->state;

	/* A peer that joined the run late has not mixed enough for a result. */
	if (census->rounds_taken >= CENSUS_ROUNDS / 2 && state->weight > 1 / AMOUNT_MAX) {
		struct totals totals = state->share;

		for (size_t peer_class = 0; peer_class < PEER_CLASSES; peer_class++)
			totals.peers[peer_class] /= state->weight;
		totals.density_sum /= state->weight;
		census->counted(census, &totals);
	}
	census->rounds_taken = 0;
	state->run = count;
	state->round = 0;
	state->priority = census->random(census);
	state->weight = 1;
	state->share = census->own(census);
}

static void add_token(struct census_message *message, struct census_token token)
{
	if (message->token_count < CENSUS_TOKENS_MAX)
		message->tokens[message->token_count++] = token;
}

void census_add_sample(struct census *census, enum peer_class peer_class, peer_id peer)
{
	struct samples *samples = &census->samples[peer_class];

	samples->peers[samples->next] = peer;
	samples->next = (samples->next + 1) % CENSUS_SAMPLES_MAX;
	samples->count += samples->count < CENSUS_SAMPLES_MAX;
}

peer_id census_sample(struct census *census, enum peer_class peer_class)
{
	struct samples *samples = &census->samples[peer_class];

	if (samples->count == 0)
		return 0;
	samples->count--;
	samples->next = (samples->next + CENSUS_SAMPLES_MAX - 1) % CENSUS_SAMPLES_MAX;
	return samples->peers[samples->next];
}

/* Make samples of the tokens whose time is up, and put about half of the others in the message. */
static void move_tokens(struct census *census, struct census_message *message)
{
	struct census_message *state = &census->state;
	struct totals own = census->own(census);
	uint32_t count = state->token_count;

	state->token_count = 0;
	for (uint32_t i = 0; i < count; i++) {
		struct census_token token = state->tokens[i];

		if (token.rounds_left-- == 0)
			census_add_sample(census, token.peer_class, token.peer);
		else
			add_token(message && census->random(census) % 2 ? message : state, token);
	}
	/* This peer's new tokens leave at once, so that a peer that is crowded with tokens is sampled as
	 * often as any other. */
	for (uint32_t peer_class = 0; peer_class < PEER_CLASSES; peer_class++)
		if (own.peers[peer_class] > 0)
			add_token(message ? message : state,
				  (struct census_token){census->self, peer_class, TOKEN_ROUNDS});
}

void census_round(struct census *census, struct census_message *message)
{
	struct census_message *state = &census->state;

	if (state->run == 0 || state->round >= CENSUS_ROUNDS)
		start_run(census, state->run + 1);
	state->round++;
	census->rounds_taken++;
	if (message) {
		state->weight /= 2;
		for (size_t peer_class = 0; peer_class < PEER_CLASSES; peer_class++)
			state->share.peers[peer_class] /= 2;
		state->share.density_sum /= 2;
		memcpy(message, state, offsetof(struct census_message, token_count));
		message->token_count = 0;
	}
	move_tokens(census, message);
}

static bool is_amount(double amount)
{
	return amount >= 0 && amount <= AMOUNT_MAX;
}

static bool is_valid(const struct census_message *message)
{
	const struct totals *share = &message->share;

	return message->run > 0 && message->run < INT64_MAX && message->token_count <= CENSUS_TOKENS_MAX &&
	       is_amount(message->weight) && is_amount(share->peers[CLASS_HOLDER]) &&
	       is_amount(share->peers[CLASS_MAINTAINER]) && is_amount(share->density_sum) &&
	       is_amount(share->density_most);
}

void census_receive(struct census *census, const struct census_message *message)
{
	struct census_message *state = &census->state;

	if (!is_valid(message))
		return;
	for (const struct census_token *token = message->tokens;
	     token < message->tokens + message->token_count; token++)
		if (token->peer_class < PEER_CLASSES && token->rounds_left <= TOKEN_ROUNDS)
			add_token(state, *token);
	if (message->run < state->run)
		return;
	if (message->run > state->run) {
		start_run(census, message->run);
		state->round = LESSER(message->round, CENSUS_ROUNDS);
		/* This peer's own values would come too late to spread, so it adds none to this run. */
		if (state->round > CENSUS_ROUNDS / 3) {
			state->priority = 0;
			state->weight = 0;
			state->share = (struct totals){0};
		}
	}
	if (message->priority > state->priority) {
		state->priority = message->priority;
		state->weight = 0;
	}
	if (message->priority == state->priority)
		state->weight += message->weight;
	for (size_t peer_class = 0; peer_class < PEER_CLASSES; peer_class++)
		state->share.peers[peer_class] += message->share.peers[peer_class];
	state->share.density_sum += message->share.density_sum;
	state->share.density_most = GREATER(state->share.density_most, message->share.density_most);
}

static void wire_amount(struct wire *wire, double *amount)
{
	uint64_t bits = 0;

	if (!wire->reading)
		memcpy(&bits, amount, sizeof(bits));
	wire_u64(wire, &bits);
	memcpy(amount, &bits, sizeof(bits));
}

void wire_census_message(struct wire *wire, struct census_message *message)
{
	wire_u64(wire, &message->run);
	wire_u32(wire, &message->round);
	wire_u64(wire, &message->priority);
	wire_amount(wire, &message->weight);
	for (size_t peer_class = 0; peer_class < PEER_CLASSES; peer_class++)
		wire_amount(wire, &message->share.peers[peer_class]);
	wire_amount(wire, &message->share.density_sum);
	wire_amount(wire, &message->share.density_most);
	wire_bounded(wire, &message->token_count, CENSUS_TOKENS_MAX);
	for (struct census_token *token = message->tokens; token < message->tokens + message->token_count;
	     token++) {
		wire_u32(wire, &token->peer);
		wire_u32(wire, &token->peer_class);
		wire_u32(wire, &token->rounds_left);
	}
}
