// A beam of length 1 and height 0.125, refined towards the clamped end where stress peaks.

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};
Point(3) = {1, 0.125, 0};
Point(4) = {0, 0.125, 0};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("domain", 1) = {1};
Physical Curve("bottom", 1) = {1};
Physical Curve("tip", 2) = {2};
Physical Curve("loaded", 3) = {3};
Physical Curve("clamped", 4) = {4};

Field[1] = Distance;
Field[1].CurvesList = {4};
Field[2] = Threshold;
Field[2].InField = 1;
Field[2].SizeMin = 0.0085;
Field[2].SizeMax = 0.019;
Field[2].DistMin = 0.02;
Field[2].DistMax = 0.6;
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeFromPoints = 0;
