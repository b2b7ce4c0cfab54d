// What the decoder's and the encoder's assembly share. Both keep the model in R10
// and the position in the dictionary in R11.

#define TREE_SIZE 512

// NEXT_STATE sets the state that follows R12 after a match.
#define NEXT_STATE(afterLiteral, afterMatch) \
	MOVL    $afterLiteral, AX;        \
	MOVL    $afterMatch, CX;          \
	CMPL    R12, $const_literalState; \
	CMOVLCC CX, AX;                   \
	MOVL    AX, model_state(R10)

#define REPEAT(k) (model_repeats+4*k)(R10)

// START_LITERAL points R13 at the trees for the next literal, and sets the state
// that follows the one in R12. DI is the start of the dictionary.
#define START_LITERAL \
	XORL    DX, DX;                        \
	TESTQ   R11, R11;                      \
	JEQ     2(PC);                         \
	MOVBLZX -1(DI)(R11*1), DX;             \
	MOVL    R11, AX;                       \
	ANDL    model_literalMask(R10), AX;    \
	SHLL    $8, AX;                        \
	ADDL    DX, AX;                        \
	MOVL    model_lc(R10), CX;             \
	SHLL    CX, AX;                        \
	SHRL    $8, AX;                        \
	ANDL    $15, AX;                       \
	IMULL   $(3*TREE_SIZE), AX;            \
	LEAQ    model_literal(R10)(AX*1), R13; \
	LEAQ    ·afterLiteral(SB), AX;         \
	MOVL    (AX)(R12*4), AX;               \
	MOVL    AX, model_state(R10)
