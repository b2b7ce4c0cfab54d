#include "funcdata.h"
#include "go_asm.h"
#include "model_amd64.h"
#include "textflag.h"

// This is decodeSymbolsPortable of decode.go, which says what each step means.
//
//	R8   width of the range        R10  the model
//	R9   code                      DI   the start of the dictionary
//	SI   the next input byte       R11  the position in the dictionary
//	R13  the tree being decoded    BX   the node in that tree
//
// AX, CX, DX, R12, R14 and R15 are scratch.

#define FILL \
	CMPL R8, $0x1000000; \
	JCC  5(PC);          \
	SHLL $8, R8;         \
	SHLL $8, R9;         \
	MOVB (SI), R9;       \
	INCQ SI

// IF_ONE decodes a bit with the probability at p, and jumps if it is one. The
// code there must start with TOOK_ONE for the same p.
#define IF_ONE(p, label) \
	FILL;              \
	MOVWLZX p, AX;     \
	MOVL    R8, CX;    \
	SHRL    $11, CX;   \
	IMULL   AX, CX;    \
	CMPL    R9, CX;    \
	JCC     label;     \
	MOVL    CX, R8;    \
	MOVL    $2048, CX; \
	SUBL    AX, CX;    \
	SHRL    $5, CX;    \
	ADDL    CX, AX;    \
	MOVW    AX, p

#define TOOK_ONE(p) \
	SUBL CX, R8; \
	SUBL CX, R9; \
	MOVL AX, CX; \
	SHRL $5, CX; \
	SUBL CX, AX; \
	MOVW AX, p

// SPLIT decodes a bit with the probability in AX, without a branch. It leaves
// the carry set for a zero.
#define SPLIT \
	FILL;            \
	MOVL    R8, DX;  \
	SHRL    $11, R8; \
	IMULL   AX, R8;  \
	SUBL    R8, DX;  \
	MOVL    R9, CX;  \
	SUBL    R8, R9;  \
	CMOVLCC DX, R8;  \
	CMOVLCS CX, R9

// DESCEND stores the adapted probability at p and moves BX to the child. It
// leaves DX all ones for a zero.
#define DESCEND(p) \
	SBBL DX, DX;       \
	MOVL DX, CX;       \
	ANDL $-2017, CX;   \
	ADDL AX, CX;       \
	SARL $5, CX;       \
	SUBL CX, AX;       \
	MOVW AX, p;        \
	LEAL 1(DX)(BX*2), BX

#define ROOT \
	MOVL    $1, BX; \
	MOVWLZX 2(R13), AX

// BIT loads both children before the bit is known, off the critical path.
#define BIT \
	MOVWLZX (R13)(BX*4), R14;  \
	MOVWLZX 2(R13)(BX*4), R15; \
	SPLIT;                     \
	CMOVLCC R15, R14;          \
	DESCEND((R13)(BX*2));      \
	MOVL    R14, AX

#define LAST_BIT \
	SPLIT; \
	DESCEND((R13)(BX*2))

// MATCHED_BIT has the expected byte in R14, shifted left by the bits so far, and
// R15 all ones as long as they agreed with it.
#define MATCHED_BIT \
	ADDL    R14, R14;         \
	MOVL    R14, R12;         \
	ANDL    $0x100, R12;      \
	ADDL    $0x100, R12;      \
	ANDL    R15, R12;         \
	ADDL    BX, R12;          \
	MOVWLZX (R13)(R12*2), AX; \
	SPLIT;                    \
	DESCEND((R13)(R12*2));    \
	MOVL    R14, CX;          \
	SHLL    $23, CX;          \
	SARL    $31, CX;          \
	XORL    DX, CX;           \
	ANDL    CX, R15

// SPELT_IF_IN makes the token's alt in DX that in AX if repeat k is the distance in R14.
#define SPELT_IF_IN(k) \
	CMPL    R14, REPEAT(k); \
	CMOVLEQ AX, DX

// func decodeSymbolsFast(m *model, b *batch) bool
TEXT ·decodeSymbolsFast(SB), NOSPLIT, $48-17
	NO_LOCAL_POINTERS
	MOVQ m+0(FP), R10
	MOVQ b+8(FP), AX
	MOVL batch_width(AX), R8
	MOVL batch_code(AX), R9
	MOVQ batch_in(AX), CX
	MOVL batch_read(AX), SI
	ADDQ CX, SI
	ADDQ batch_packed(AX), CX
	MOVQ CX, inEnd-8(SP)
	MOVQ batch_dict(AX), DI
	MOVQ batch_pos(AX), R11
	MOVQ batch_end(AX), CX
	MOVQ CX, end-16(SP)
	MOVQ $0, count-24(SP)

symbol:
	CMPQ R11, end-16(SP)
	JCC  done
	CMPQ SI, inEnd-8(SP)
	JHI  invalid
	MOVL model_state(R10), R12
	MOVL R11, R15
	ANDL model_posMask(R10), R15
	MOVL R12, BX
	SHLL $4, BX
	ADDL R15, BX                 // the state and the position state
	IF_ONE(model_isMatch(R10)(BX*2), match)

	START_LITERAL
	CMPL    R12, $const_literalState
	JCC     matchedLiteral
	ROOT
	BIT; BIT; BIT; BIT; BIT; BIT; BIT
	LAST_BIT
	MOVB    BX, (DI)(R11*1)
	INCQ    R11
	JMP     symbol

matchedLiteral:
	MOVL    REPEAT(0), CX
	MOVQ    R11, AX
	SUBQ    CX, AX
	JCS     invalid
	MOVBLZX (DI)(AX*1), R14
	MOVL    $-1, R15
	MOVL    $1, BX
	MATCHED_BIT; MATCHED_BIT; MATCHED_BIT; MATCHED_BIT
	MATCHED_BIT; MATCHED_BIT; MATCHED_BIT; MATCHED_BIT
	MOVB    BX, (DI)(R11*1)
	INCQ    R11
	JMP     symbol

match:
	TOOK_ONE(model_isMatch(R10)(BX*2))
	IF_ONE(model_isRep(R10)(R12*2), repeat)
	NEXT_STATE(7, 10)
	MOVL $-1, alt-32(SP)          // the distance is still to come
	LEAQ model_matchLen(R10), R13
	JMP  length

repeat:
	TOOK_ONE(model_isRep(R10)(R12*2))
	XORL DX, DX
	MOVL DX, alt-32(SP)
	IF_ONE(model_isRep0(R10)(R12*2), notRep0)
	IF_ONE(model_isLongRep0(R10)(BX*2), longRep0)
	NEXT_STATE(9, 11)
	MOVL $1, R12
	JMP  emit

longRep0:
	TOOK_ONE(model_isLongRep0(R10)(BX*2))
	JMP repeatLength

notRep0:
	TOOK_ONE(model_isRep0(R10)(R12*2))
	IF_ONE(model_isRep1(R10)(R12*2), notRep1)
	MOVL REPEAT(1), R14
	MOVL $2, AX
	JMP  shift1

notRep1:
	TOOK_ONE(model_isRep1(R10)(R12*2))
	IF_ONE(model_isRep2(R10)(R12*2), rep3)
	MOVL REPEAT(2), R14
	MOVL $3, AX
	JMP  shift2

rep3:
	TOOK_ONE(model_isRep2(R10)(R12*2))
	MOVL REPEAT(3), R14
	MOVL $4, AX
	SPELT_IF_IN(2)
	MOVL REPEAT(2), CX
	MOVL CX, REPEAT(3)

shift2:
	SPELT_IF_IN(1)
	MOVL REPEAT(1), CX
	MOVL CX, REPEAT(2)

shift1:
	SPELT_IF_IN(0)
	MOVL REPEAT(0), CX
	MOVL CX, REPEAT(1)
	MOVL R14, REPEAT(0)
	MOVL DX, alt-32(SP)

repeatLength:
	NEXT_STATE(8, 11)
	LEAQ model_repLen(R10), R13

	// R13 is the length model and R15 the position state. R12 gets the length.
length:
	SHLL $9, R15
	IF_ONE(lengthModel_choice(R13), notLow)
	LEAQ lengthModel_low(R13)(R15*1), R13
	MOVL $(const_minMatch-8), R12

threeBits:
	ROOT
	BIT; BIT
	LAST_BIT

haveLength:
	ADDL BX, R12
	CMPL alt-32(SP), $0
	JGE  emit

	MOVL    R12, length-40(SP)
	LEAL    -const_minMatch(R12), AX
	MOVL    $3, CX
	CMPL    AX, CX
	CMOVLHI CX, AX
	SHLL    $9, AX
	LEAQ    model_slot(R10)(AX*1), R13
	ROOT
	BIT; BIT; BIT; BIT; BIT
	LAST_BIT
	LEAL    -64(BX), R14
	CMPL    R14, $4
	JCS     haveDistance
	MOVL    R14, R12
	SHRL    $1, R12
	DECL    R12                        // the bits still to come
	ANDL    $1, BX
	ORL     $2, BX
	CMPL    R14, $const_modelledSlot
	JCC     direct
	SHLL    $9, R14
	LEAQ    model_footer(R10)(R14*1), R13
	MOVL    R12, CX
	SHLL    CX, BX
	MOVL    BX, R14
	JMP     footer

direct:
	FILL
	SHRL    $1, R8
	MOVL    R9, CX
	SUBL    R8, R9
	CMOVLCS CX, R9
	CMC
	ADCL    BX, BX
	CMPL    R9, R8
	JCC     invalid
	DECL    R12
	CMPL    R12, $const_alignBits
	JHI     direct
	MOVL    BX, R14
	SHLL    $const_alignBits, R14
	LEAQ    model_align(R10), R13

	// The last R12 bits come lowest first, and are added to R14. R15 is the next one's value.
footer:
	MOVL $1, BX
	MOVL $1, R15

footerBit:
	MOVWLZX (R13)(BX*2), AX
	LAST_BIT
	NOTL    DX
	ANDL    R15, DX
	ADDL    DX, R14
	ADDL    R15, R15
	DECL    R12
	JNE     footerBit

haveDistance:
	INCL R14
	XORL DX, DX
	MOVL $1, AX
	SPELT_IF_IN(0)
	SPELT_IF_IN(1)
	SPELT_IF_IN(2)
	SPELT_IF_IN(3)
	MOVL DX, alt-32(SP)
	MOVL REPEAT(2), CX
	MOVL CX, REPEAT(3)
	MOVL REPEAT(1), CX
	MOVL CX, REPEAT(2)
	MOVL REPEAT(0), CX
	MOVL CX, REPEAT(1)
	MOVL R14, REPEAT(0)
	MOVL length-40(SP), R12

	// The match has the length R12 and the latest distance.
emit:
	MOVL REPEAT(0), R14
	LEAQ -1(R14), AX
	CMPQ AX, R11
	JCC  invalid
	LEAQ (R11)(R12*1), R13
	CMPQ R13, end-16(SP)
	JHI  invalid
	MOVQ count-24(SP), R15
	MOVQ R15, AX
	SHLQ $4, AX
	ADDQ b+8(FP), AX
	MOVL R11, (batch_matches+decoded_pos)(AX)
	MOVL R12, (batch_matches+decoded_length)(AX)
	MOVL R14, (batch_matches+decoded_dist)(AX)
	MOVL alt-32(SP), CX
	MOVL CX, (batch_matches+decoded_alt)(AX)
	MOVQ DI, BX
	SUBQ R14, BX
	CMPQ R14, $16
	JCS  near

	// This may write 15 bytes too many, for which the builder has room.
copyBlocks:
	MOVOU (BX)(R11*1), X0
	MOVOU X0, (DI)(R11*1)
	ADDQ  $16, R11
	CMPQ  R11, R13
	JCS   copyBlocks

copied:
	MOVQ R13, R11
	INCQ R15
	MOVQ R15, count-24(SP)
	CMPQ R15, $const_batchSize
	JCS  symbol

done:
	MOVQ b+8(FP), AX
	MOVL R8, batch_width(AX)
	MOVL R9, batch_code(AX)
	SUBQ batch_in(AX), SI
	MOVL SI, batch_read(AX)
	MOVQ R11, batch_pos(AX)
	MOVQ count-24(SP), CX
	MOVQ CX, batch_count(AX)
	MOVB $1, ret+16(FP)
	RET

	// A match that overlaps itself starts byte by byte. After 16, it also repeats
	// what lies a multiple of its distance back, which is far enough for blocks.
near:
	CMPQ    R12, R14
	JLS     copyBlocks
	LEAQ    16(R11), CX
	CMPQ    CX, R13
	CMOVQHI R13, CX

copyBytes:
	MOVBLZX (BX)(R11*1), AX
	MOVB    AX, (DI)(R11*1)
	INCQ    R11
	CMPQ    R11, CX
	JCS     copyBytes
	CMPQ    R11, R13
	JEQ     copied
	LEAQ    ·periods(SB), AX
	MOVBLZX (AX)(R14*1), AX
	MOVQ    DI, BX
	SUBQ    AX, BX
	JMP     copyBlocks

notLow:
	TOOK_ONE(lengthModel_choice(R13))
	IF_ONE(lengthModel_choice2(R13), high)
	LEAQ lengthModel_mid(R13)(R15*1), R13
	MOVL $const_minMatch, R12
	JMP  threeBits

high:
	TOOK_ONE(lengthModel_choice2(R13))
	ADDQ $lengthModel_high, R13
	MOVL $(const_minMatch+16-256), R12
	ROOT
	BIT; BIT; BIT; BIT; BIT; BIT; BIT
	LAST_BIT
	JMP  haveLength

invalid:
	MOVB $0, ret+16(FP)
	RET
